"""What mistakes and deferrals cost, and what that makes of a table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Floats, Ints, Label, by_class, find_class
from conformal_monitor.core.policy import Policy, PolicyLike, resolve_policy
from conformal_monitor.core.regions import visible_regions
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.ssbc import GridPoint, Request
from conformal_monitor.core.table import Table

_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Costs:
    """The cost of each mistake and of a deferral, in any one unit. A right answer costs nothing.

    Parameters
    ----------
    false_negative, false_positive
        For two classes. ``positive`` is by default the second.
    wrong
        Instead of those, for any number of classes: the cost of committing to a wrong class, as
        one value or a mapping by true class.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> costs = cm.Costs(false_negative=5, false_positive=1, deferral=0.3)
    >>> round(costs.price(audit).cost, 2)  # for each case
    0.27
    """

    deferral: float
    false_negative: float | None = None
    false_positive: float | None = None
    wrong: float | Mapping[Any, float] | None = None
    positive: Label | None = None

    def __post_init__(self) -> None:
        binary = {"false_negative": self.false_negative, "false_positive": self.false_positive}
        if any((cost is None) == (self.wrong is None) for cost in binary.values()):
            raise InputError("Costs need either false_negative and false_positive, or wrong.")
        wrong = self.wrong.values() if isinstance(self.wrong, Mapping) else [self.wrong]
        errors = binary.items() if self.wrong is None else [("wrong", cost) for cost in wrong]
        for name, cost in (*errors, ("deferral", self.deferral)):
            free = name == "deferral" and cost == 0
            if not isinstance(cost, Real) or not (free or 0 < float(cost) < math.inf):
                raise InputError(f"The cost {name} must be a number above 0; got {cost!r}.")

    def price(self, audit: Audit | Table, convention: PolicyLike = "commit_reject") -> "Pricing":
        """The cost of a convention on a table, and the best action in each region.

        A convention commits where it reports exactly one class, and defers elsewhere.
        """
        table = audit.table if isinstance(audit, Audit) else audit
        if not table.n:
            raise InputError("The table has no rows to price. Add labelled rows.")
        return Pricing(
            table.classes,
            visible_counts(table.counts),
            self._losses(table.classes),
            actions_of(convention, table.classes),
        )

    def threshold_rule(self, proba: Any, y: Any, classes: Iterable[Any] | None = None) -> Rule:
        """The classifier that never defers, and is cheapest if the probabilities are calibrated.

        It answers "positive" above ``false_positive / (false_positive + false_negative)``, and
        hedges only exactly there. It promises no coverage: the rows only set the monitor's bins.
        """
        return threshold_rule(self, Sample.of(proba, y, classes))

    def _losses(self, classes: Sequence[Label]) -> Floats:
        """Action x true class. The actions commit to each class in turn, and the last defers."""
        if self.wrong is not None:
            wrong: list[Any] = by_class("The cost wrong", self.wrong, classes)
        elif len(classes) != 2:
            raise InputError(
                f"false_negative and false_positive need two classes, but there are "
                f"{len(classes)}. Give the cost wrong instead."
            )
        else:
            wrong = [self.false_positive, self.false_negative]
            if positive_position(self.positive, classes) == 0:
                wrong.reverse()
        commits = (1 - np.eye(len(classes))) * np.array(wrong, dtype=float)
        return np.vstack([commits, np.full(len(classes), float(self.deferral))])


@dataclass(frozen=True, eq=False)
class Pricing:
    """A convention beside the cheapest action in each region. Costs are per case.

    It is a planning aid: the best actions are chosen and priced on the same rows, which flatters
    them when regions hold few rows.
    """

    classes: tuple[Label, ...]
    _counts: Ints
    _losses: Floats
    _actions: Ints

    @property
    def cost(self) -> float:
        return self._cost_of(self._actions)

    @property
    def best_cost(self) -> float:
        return self._cost_of(self._best_actions)

    @property
    def optimal(self) -> bool:
        """Whether no other action is cheaper in any region."""
        return bool((self._best_actions == self._actions).all())

    @property
    def best_policy(self) -> Policy:
        """The cheapest actions. Ties and regions without rows keep the convention's."""
        chosen = zip(visible_regions(self.classes), self._best_actions, strict=True)
        return Policy.from_map({region: self.classes[at : at + 1] for region, at in chosen})

    def to_frame(self) -> pd.DataFrame:
        """By region: its rows, the two actions, and what each adds to the cost per case."""
        columns: dict[str, Any] = {"rows": self._counts.sum(axis=1)}
        for prefix, actions in (("", self._actions), ("best_", self._best_actions)):
            columns[f"{prefix}action"] = [action_name(at, self.classes) for at in actions]
            columns[f"{prefix}cost"] = self._risks[np.arange(len(actions)), actions]
        return pd.DataFrame(columns, index=pd.Index(visible_regions(self.classes), name="region"))

    def __repr__(self) -> str:
        verdict = "which is optimal" if self.optimal else f"but {self.best_cost:.4g} is possible"
        return f"Cost per case {self.cost:.4g}, {verdict} (a planning aid)\n{self.to_frame()}"

    @property
    def _risks(self) -> Floats:
        """Region x action."""
        return np.asarray(self._counts @ self._losses.T / self._counts.sum())

    @property
    def _best_actions(self) -> Ints:
        risks = self._risks
        own = risks[np.arange(len(risks)), self._actions]
        beaten = risks.min(axis=1) < own * (1 - _ROUNDING)
        return np.where(beaten, risks.argmin(axis=1), self._actions)

    def _cost_of(self, actions: Ints) -> float:
        return float(self._risks[np.arange(len(actions)), actions].sum())


def threshold_rule(costs: Costs, sample: Sample) -> Rule:
    if len(sample.classes) != 2 or sample.own_scores:
        raise InputError("A threshold classifier needs the probabilities of exactly two classes.")
    losses = costs._losses(sample.classes)
    cut = float(losses[1, 0] / (losses[1, 0] + losses[0, 1]))
    thresholds, unused = (cut, 1 - cut), Request()
    points = [
        GridPoint(len(s), 1 + int((s > t).sum()), unused.alpha, unused.delta, None, confidence=0.0)
        for s, t in zip(sample.sorted_scores, thresholds, strict=True)
    ]
    return sample.freeze(points, "fixed", thresholds=thresholds)


def convention_costs(costs: Costs, classes: Sequence[Label], tables: Ints) -> Floats:
    """The cost per case of committing on singletons, in each of a stack of tables."""
    losses = costs._losses(classes)[actions_of("commit_reject", classes)]
    return np.asarray((visible_counts(tables) * losses).sum(axis=(1, 2)) / tables.sum(axis=(1, 2)))


def positive_position(positive: Label | None, classes: Sequence[Label]) -> int:
    return 1 if positive is None else find_class(positive, classes, "positive")


def visible_counts(counts: Ints) -> Ints:
    """Tables, on the last two axes, by the regions that can be told apart without a label."""
    if counts.shape[-1] == 2:
        return counts
    several = counts[..., -3:-1, :].sum(axis=-2, keepdims=True)
    return np.concatenate([counts[..., :-3, :], several, counts[..., -1:, :]], axis=-2)


def actions_of(convention: PolicyLike, classes: Sequence[Label]) -> Ints:
    """For each visible region, the position of the class committed to; one more means defer."""
    reported = resolve_policy(convention).to_frame(classes).to_numpy()
    return np.where(reported.sum(axis=1) == 1, reported.argmax(axis=1), len(classes))


def action_name(action: int, classes: Sequence[Label]) -> str:
    return "defer" if action == len(classes) else f"commit to {classes[action]}"
