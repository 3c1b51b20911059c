"""Sweeps over alpha and delta: each setting's profile, the front, and the best within limits."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from conformal_monitor.core.calibration import Sample, WindowPerClass, make_requests
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Bools, Floats, Ints, Label, by_class
from conformal_monitor.core.kpi import KPI, KPI_NAMES, resolve_kpi
from conformal_monitor.core.ssbc import Request, check_count
from conformal_monitor.core.table import Table
from conformal_monitor.planning.costs import Costs, convention_costs
from conformal_monitor.planning.grid import Grid
from conformal_monitor.planning.limits import Bounds, Constraint, make_limits
from conformal_monitor.planning.pareto import nondominated
from conformal_monitor.planning.setting import Setting
from conformal_monitor.planning.tables import kpi_counts, kpi_rates, window_range

Goal = str | KPI | Costs
Values = float | Iterable[float]

DEFAULT_ALPHAS = (0.001, 0.002, 0.005, *(step / 100 for step in range(1, 31)))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Settings and their tables. A planning aid: nothing picked from it is certified yet."""

    _sample: Sample
    _grid: Grid
    _choices: Ints
    _tables: Ints

    @property
    def classes(self) -> tuple[Label, ...]:
        return self._sample.classes

    def __len__(self) -> int:
        return len(self._tables)

    def __getitem__(self, position: int) -> Setting:
        steps = zip(self._grid.steps, self._choices[position], strict=True)
        table = Table(self.classes, self._tables[position].copy())
        return Setting(table, self._sample, tuple(own[at].request for own, at in steps))

    def __iter__(self) -> Iterator[Setting]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"Sweep of {len(self):,} settings (a planning aid)\n{self.to_frame()}"

    def rates(self, goal: Goal) -> Floats:
        """Each setting's rate for a KPI, NaN if it has no such cases; for costs, the cost a case.

        Costs are those of committing on singletons and deferring the rest.
        """
        if isinstance(goal, Costs):
            return convention_costs(goal, self.classes, self._tables)
        return kpi_rates(resolve_kpi(goal), self.classes, self._tables)

    def front(
        self, minimize: Goal | Iterable[Goal] = (), maximize: Goal | Iterable[Goal] = ()
    ) -> Self:
        """The settings that no other matches in every goal and beats in one, best first."""
        columns = [self.rates(goal) for goal in _goals(minimize)]
        columns += [-self.rates(goal) for goal in _goals(maximize)]
        if not columns:
            raise InputError(
                'A front needs goals, such as minimize=["deferral", "wrong_singleton"].'
            )
        return self._take(nondominated(np.column_stack(columns)))

    def best(
        self,
        minimize: Goal | None = None,
        maximize: Goal | None = None,
        *,
        at_most: Bounds = None,
        at_least: Bounds = None,
    ) -> Setting:
        """The setting that does best on one goal, among those whose rates are within the limits.

        Of equals, the one with the smallest alphas. A limit that binds is met with nothing to
        spare, so on new rows it is missed about half of the time; ``register`` leaves a margin.
        """
        goal = maximize if minimize is None else minimize
        if not isinstance(goal, Goal) or not (minimize is None or maximize is None):
            raise InputError('Give one goal, such as minimize="deferral" or maximize="purity".')
        return best_within(self, goal, maximize is not None, make_limits(at_most, at_least))

    def to_frame(
        self, kpis: Iterable[Goal] | None = None, m: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each setting: requests, grid points, thresholds, regime and KPIs.

        ``merged:CLASS`` counts the requests that landed on the grid point. With ``m``, each KPI
        has its envelope for a window of ``m`` rows beside it, as the rates ``KPI/low`` and
        ``KPI/high``.
        """
        columns: dict[str, Any] = {}
        thresholds = self._grid.thresholds(self._sample)
        for label, steps, own, at in zip(
            self.classes, self._grid.steps, thresholds, self._choices.T, strict=True
        ):
            described = [(s.request.alpha, s.request.delta, s.u, s.merged) for s in steps]
            names = ("alpha", "delta", "u", "merged", "threshold")
            for name, values in zip(names, (*zip(*described, strict=True), own), strict=True):
                columns[f"{name}:{label}"] = np.array(values)[at]
        if len(self.classes) == 2 and not self._sample.own_scores:
            excess = sum(columns[f"threshold:{label}"] for label in self.classes) - 1
            regimes = np.where(excess > 0, "hedging", "rejection")
            columns["regime"] = np.where(abs(excess) <= self._sample.tolerance, "boundary", regimes)
        coverage = [KPI("coverage", label) for label in self.classes]
        usual = [*coverage, *(KPI(name) for name in KPI_NAMES if name != "coverage")]
        for goal in _goals(usual if kpis is None else kpis):
            key = goal_name(goal)
            columns[key] = self.rates(goal)
            if m is not None and not isinstance(goal, Costs):
                columns[f"{key}/low"], columns[f"{key}/high"] = self._envelopes(goal, m, level).T
        return pd.DataFrame(columns).rename_axis("setting")

    def _take(self, positions: Ints) -> Self:
        return replace(self, _choices=self._choices[positions], _tables=self._tables[positions])

    def _envelopes(self, kpi: str | KPI, m: int, level: float) -> Floats:
        share = check_count("m", m, least=1) / self._tables[0].sum()
        pairs = np.column_stack(kpi_counts(resolve_kpi(kpi), self.classes, self._tables))
        distinct, group = np.unique(pairs, axis=0, return_inverse=True)
        ranges = [
            window_range(k, n, share, level) or (np.nan, np.nan) for k, n in distinct.tolist()
        ]
        return np.array(ranges)[group.ravel()]


def goal_name(goal: Goal) -> str:
    return "cost" if isinstance(goal, Costs) else resolve_kpi(goal).key


def within_limits(
    settings: Sweep, limits: Sequence[Constraint], margins: Sequence[Floats] | None = None
) -> Bools:
    """``margins`` holds, for each limit, the room that each setting must leave."""
    within = np.ones(len(settings), dtype=bool)
    for position, limit in enumerate(limits):
        excess = limit.sign * (settings.rates(limit.kpi) - limit.bound)
        within &= excess + (margins[position] if margins else 0) <= 0
    return within


def best_within(
    settings: Sweep, goal: Goal, maximize: bool, limits: Sequence[Constraint]
) -> Setting:
    values = settings.rates(goal) * (-1 if maximize else 1)
    allowed = ~np.isnan(values)
    if not allowed.any():
        raise InputError(f"No setting has a rate for {goal_name(goal)}. Choose another goal.")
    for position, limit in enumerate(limits):
        within = within_limits(settings, [limit])
        if not (allowed & within).any():
            raise _out_of_reach(limits[: position + 1], settings.rates(limit.kpi)[allowed])
        allowed &= within
    steps = zip(settings._grid.steps, settings._choices.T, strict=True)
    alphas = np.sum([np.take([step.request.alpha for step in own], at) for own, at in steps], 0)
    chosen = int(np.lexsort((alphas, np.where(allowed, values, np.inf)))[0])
    return replace(settings[chosen], _limits=tuple(limits))


def sweep_sample(
    sample: Sample,
    wishes: Sequence[Sequence[Request]],
    crossed: bool,
    always_include: Collection[Any] = (),
    holdout: Sample | None = None,
) -> Sweep:
    grid = Grid.of(sample, wishes, crossed, always_include)
    return Sweep(sample, grid, grid.choices(), grid.tables(sample, holdout))


def sweep(
    proba: Any,
    y: Any,
    alpha: Values | Mapping[Any, Values] = DEFAULT_ALPHAS,
    delta: Values | Mapping[Any, Values] = 0.1,
    window: WindowPerClass = None,
    classes: Iterable[Any] | None = None,
    method: str = "ssbc",
    *,
    holdout: tuple[Any, Any] | None = None,
    shared: bool | None = None,
    strict: bool = False,
    always_include: Collection[Any] = (),
    own_scores: bool = False,
) -> Sweep:
    """Profile every combination of alpha and delta for each class. A planning aid.

    Requests that land on the same grid point are merged under the strongest of them, and those
    that a class has too few rows for are left out. Other arguments are as for :func:`calibrate`.

    Parameters
    ----------
    alpha, delta
        The values to try, or a mapping of them by class. By default alpha is 0.001 to 0.3.
    holdout
        ``(proba, y)`` of other rows to count. By default the rates come from leave-one-out.
    shared
        Give all classes the same alpha and delta, instead of every combination. It is the default
        for more than two classes, unless the values are given by class.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> settings = cm.sweep(p, y, alpha=[0.02, 0.05, 0.1])
    >>> best = settings.best(minimize="deferral", at_most={"wrong_singleton": 0.04})
    >>> best.alpha
    {0: 0.05, 1: 0.02}
    """
    sample = Sample.of(proba, y, classes, own_scores)
    given_by_class = isinstance(alpha, Mapping) or isinstance(delta, Mapping)
    if shared and given_by_class:
        raise InputError("shared gives all classes the same values. Do not give them by class.")
    crossed = (len(sample.classes) == 2 or given_by_class) if shared is None else not shared
    bases = make_requests(sample.classes, window=window, method=method, strict=strict)
    alphas: list[Values] = by_class("alpha", alpha, sample.classes)
    deltas: list[Values] = by_class("delta", delta, sample.classes)
    wishes = [vary(*own) for own in zip(bases, alphas, deltas, strict=True)]
    judged = None if holdout is None else Sample.of(*holdout, sample.classes, own_scores)
    if judged is not None:
        if not len(judged):
            raise InputError("The holdout has no rows. Add some, or leave it out.")
        judged = replace(judged, tolerance=sample.tolerance)
    return sweep_sample(sample, wishes, crossed, always_include, judged)


def vary(base: Request, alphas: Values, deltas: Values) -> list[Request]:
    """The request at every pair of the values."""
    each = [list(v) if isinstance(v, Iterable) else [v] for v in (alphas, deltas)]
    if not all(each):
        raise InputError("alpha and delta each need at least one value, in a list or array.")
    return [replace(base, alpha=alpha, delta=delta) for alpha in each[0] for delta in each[1]]


def _goals(goals: Goal | Iterable[Goal]) -> list[Goal]:
    return [goals] if isinstance(goals, Goal) else list(goals)


def _out_of_reach(limits: Sequence[Constraint], rates: Floats) -> InputError:
    *met, limit = limits
    together = f" together with {' and '.join(map(str, met))}" if met else ""
    known = limit.sign * rates[~np.isnan(rates)]
    nearest = f": the nearest is {abs(known.min()):.2%}" if len(known) else ""
    return InputError(
        f"No setting has {limit}{together}{nearest}. Loosen a limit, sweep more alphas, "
        "or improve the model."
    )
