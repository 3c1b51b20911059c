"""A rule: the classes, their frozen thresholds and the request that produced them."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import LineBinning, SetBinning, make_binning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.inputs import Floats, Label, as_probabilities, as_scores, encode_labels
from conformal_monitor.core.policy import PolicyLike, resolve_policy
from conformal_monitor.core.prediction import prediction_frame
from conformal_monitor.core.ssbc import Request
from conformal_monitor.core.table import Table

# The method of a rule that is one step of tracking. Its promise is kept by all steps together.
TRACKED = "tracked"


@dataclass(frozen=True)
class ClassRule:
    """One class's threshold, and the promise that comes with it.

    The threshold is the ``u``-th largest of ``n`` calibration scores, ``ties`` of which equal it.
    It covers ``1 - alpha`` of the class with probability ``confidence``. ``u = 0`` means that the
    class is in every set. If the rows came in groups that differ, ``effective_n`` is the number of
    independent rows that they are worth, and ``confidence`` is approximate.
    """

    label: Label
    threshold: float
    alpha: float
    delta: float
    window: int | None
    n: int
    u: int
    confidence: float
    ties: int
    edges: tuple[float, ...]
    effective_n: int | None = None


@dataclass(frozen=True, eq=False)
class Rule:
    """Frozen per-class thresholds. A class is in a case's set when its score is at most its own.

    Made by :func:`calibrate`. The score is one minus the class's probability, unless
    ``own_scores`` is set. ``method`` is a calibration method, or ``"fixed"`` for thresholds that
    were chosen otherwise and promise nothing.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> rule = cm.calibrate(p, y, alpha=0.02)
    >>> rule.regime
    'hedging'
    >>> rule.predict([0.05, 0.5, 0.95]).prediction_set.tolist()
    [[0], [0, 1], [1]]
    """

    by_class: tuple[ClassRule, ...]
    method: str
    strict: bool
    own_scores: bool
    tolerance: float
    calibration_counts: Counts

    @cached_property
    def classes(self) -> tuple[Label, ...]:
        return tuple(entry.label for entry in self.by_class)

    @property
    def thresholds(self) -> dict[Label, float]:
        return {entry.label: entry.threshold for entry in self.by_class}

    @cached_property
    def promises(self) -> dict[Label, float]:
        """Each class's promised coverage. Thresholds that were fixed by hand promise nothing."""
        return {} if self.method == "fixed" else {c.label: 1 - c.alpha for c in self.by_class}

    @cached_property
    def rule_id(self) -> str:
        # Computed figures stay out: their last digit can differ between SciPy builds.
        content = [
            [(c.label, c.threshold, c.alpha, c.delta, c.window, c.n, c.u) for c in self.by_class],
            [self.method, self.strict, self.own_scores, self.tolerance],
        ]
        # The letter keeps spreadsheets and CSV readers from taking an id for a number.
        return "r" + hashlib.sha256(json.dumps(content).encode()).hexdigest()[:15]

    @property
    def regime(self) -> str | None:
        """``hedging``, ``rejection`` or ``boundary``; defined for two classes' probabilities."""
        if not isinstance(self.binning, LineBinning):
            return None
        excess = sum(self.thresholds.values()) - 1
        if abs(excess) <= self.tolerance:
            return "boundary"
        return "hedging" if excess > 0 else "rejection"

    @cached_property
    def binning(self) -> LineBinning | SetBinning:
        thresholds = tuple(entry.threshold for entry in self.by_class)
        edges = tuple(entry.edges for entry in self.by_class)
        return make_binning(thresholds, edges, self.tolerance, self.own_scores)

    @property
    def requests(self) -> tuple[Request, ...]:
        """What each class was promised, in a form that can be calibrated again."""
        method = "ssbc" if self.method in ("fixed", TRACKED) else self.method
        return tuple(
            Request(c.alpha, c.delta, c.window, method, self.strict) for c in self.by_class
        )

    def predict(self, proba: Any, policy: PolicyLike | None = None) -> pd.DataFrame:
        """Each row's ``prediction_set``, ``outcome``, ``prediction``, probabilities and rule id.

        A ``policy`` adds what it reports as ``policy_set``.
        """
        values = self.checked(proba)
        return prediction_frame(
            values,
            self.binning.membership(values),
            self.classes,
            self.rule_id,
            own_scores=self.own_scores,
            policy=None if policy is None else resolve_policy(policy),
            index=proba.index if isinstance(proba, pd.Series | pd.DataFrame) else None,
        )

    def audit(self, proba: Any, y: Any, *, groups: Any = None, label_chance: Any = None) -> Audit:
        """Count labelled rows that calibration never saw: the source of rates and envelopes.

        ``label_chance`` is the chance with which each row was picked for labelling. With
        ``groups``, such as each row's day, an envelope is the range for one new group.
        """
        from conformal_monitor.core.calibration import Sample  # which imports this module

        values = self.checked(proba)
        codes = encode_labels(y, self.classes, len(values))
        if not len(codes):
            raise InputError("The audit has no rows. Keep some labelled rows out of calibration.")
        sample = Sample(self.classes, values, codes, self.own_scores, self.tolerance)
        return sample.picked_with(label_chance).grouped(groups).audit(self)

    def checked(self, proba: Any) -> Floats:
        return (as_scores if self.own_scores else as_probabilities)(proba, self.classes)

    def count(self, proba: Any, y: Any, *, allow_missing: bool = True) -> Counts:
        values = self.checked(proba)
        codes = encode_labels(y, self.classes, len(values), allow_missing=allow_missing)
        return self.binning.count(values, codes)

    def table(self, counts: Counts) -> Table:
        return Table.from_counts(self.classes, counts, self.binning.covered)

    def promise(self) -> list[str]:
        """The promise in plain words, a sentence for each class."""
        return [self._promise(entry) for entry in self.by_class]

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame([asdict(entry) for entry in self.by_class])
        return frame.drop(columns="edges").set_index("label")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self.rule_id == other.rule_id

    def __hash__(self) -> int:
        return hash(self.rule_id)

    def __repr__(self) -> str:
        regime = f", {self.regime} regime" if self.regime else ""
        return "\n  ".join([f"Rule {self.rule_id} ({self.method}{regime})", *self.promise()])

    def _repr_html_(self) -> str | None:
        return notebook_html("rule_view", self)

    def to_dict(self) -> Json:
        by_class = [
            {k: v for k, v in asdict(entry).items() if k != "effective_n" or v is not None}
            | {"edges": list(entry.edges)}
            | ({"threshold": None} if math.isinf(entry.threshold) else {})
            for entry in self.by_class
        ]
        return stamp("rule") | {
            "rule_id": self.rule_id,
            "method": self.method,
            "strict": self.strict,
            "own_scores": self.own_scores,
            "tolerance": self.tolerance,
            "classes": by_class,
            "calibration_counts": self.calibration_counts.to_dict(),
        }

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        check_version("rule", stored)
        try:
            rule = cls(
                tuple(_class_rule(entry) for entry in stored["classes"]),
                stored["method"],
                stored["strict"],
                stored["own_scores"],
                stored["tolerance"],
                Counts.from_dict(stored["calibration_counts"]),
            )
            intact = rule.rule_id == stored["rule_id"]
        except (KeyError, TypeError) as error:
            raise InputError(f"The stored rule is damaged ({error!r}). Restore it.") from error
        if not intact:
            raise InputError(
                f"The stored rule {stored['rule_id']} was edited after calibration, so its promise "
                "no longer holds. Restore it, or calibrate again."
            )
        return rule

    def _promise(self, entry: ClassRule) -> str:
        subject = f"Class {entry.label}"
        if self.method == "fixed":
            return f"{subject} has the fixed threshold {entry.threshold:g}, and no promise."
        if self.method == TRACKED:
            return (
                f"{subject} is in the set for {(1 - entry.alpha) * 100:.6g}% of its cases in the "
                "long run, by a threshold that tracks the stream."
            )
        if entry.u == 0 and self.requests[self.by_class.index(entry)].rank(entry.n):
            return f"{subject} is in every set, until its excess misses are made up for."
        if entry.u == 0:
            return f"{subject} is in every set: it had only {entry.n} calibration rows."
        cases = "its cases" if entry.window is None else f"its next {entry.window:,} cases"
        confidence = math.floor(entry.confidence * 1000 + 1e-9) / 10
        ties = f"; {entry.ties:,} tie at the threshold, so expect more" if entry.ties > 1 else ""
        sure, rows = f"{min(confidence, 99.9):g}%", f"{entry.n:,} calibration rows"
        if entry.effective_n is not None:
            sure = f"about {math.floor(confidence)}%"
            rows += f" in groups, worth about {entry.effective_n:,} independent ones"
        return (
            f"{subject} is in the set for at least {(1 - entry.alpha) * 100:.6g}% of {cases}, "
            f"with {sure} confidence ({rows}{ties})."
        )


def _class_rule(stored: Json) -> ClassRule:
    entry = ClassRule(**stored)
    threshold = math.inf if stored["threshold"] is None else entry.threshold
    return replace(entry, threshold=threshold, edges=tuple(entry.edges))
