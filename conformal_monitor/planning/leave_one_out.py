"""Planning from one sample: each row is judged by the rule calibrated on all the others.

Leaving a row out changes only its own class's threshold. With u the rank for one row fewer, that
threshold is the class's (u + 1)-th largest score if the row is among the u largest, and else the
u-th largest. Either way the row is covered exactly when the (u + 1)-th largest covers it, so
sorting once replaces n calibrations.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import PerClass, Sample, WindowPerClass, make_requests
from conformal_monitor.core.errors import InfeasibleError, InputError
from conformal_monitor.core.inputs import Ints, Label, find_class
from conformal_monitor.core.intervals import Envelope
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.ssbc import Request, check_count, check_share
from conformal_monitor.core.table import Table
from conformal_monitor.planning.tables import membership_at, tabulate

Inflation = float | Literal["suggested"]

_KPIS_FOR_SUGGESTION = ("coverage", "singleton", "wrong_singleton")

# The table of all rows under a fold's rule, and the cells of the rows whose fold has that rule.
_Fold = tuple[Ints, Ints]


@dataclass(frozen=True, repr=False)
class LeaveOneOut(Audit):
    """A proxy for an audit, pooled over folds. It is a planning aid and certifies nothing.

    ``rule`` is calibrated on all rows.
    """

    _sample: Sample = field(kw_only=True, compare=False)
    _fold_ranks: tuple[int, ...] = field(kw_only=True, compare=False)

    def variance_ratio(
        self, kpi: str | KPI, label: Label | None = None, *, refit: bool = False
    ) -> float:
        """A KPI's delete-one variance with leave-one-out rules, over that with the full rule.

        Each kept row is judged by the rule that left it out. With ``refit`` all of a fold's rows
        are judged by that fold's rule, which also counts how far a new calibration would move
        the rate, and is far larger and noisier. The ratio is 1 if the full rule has no variance.
        """
        resolved = resolve_kpi(kpi, label)
        full, pooled = self.rule.table(self.rule.calibration_counts).counts, self.table.counts
        fixed = self._variance(resolved, [(full, full)])
        folds = self._folds() if refit else [(pooled, pooled)]
        return self._variance(resolved, folds) / fixed if fixed else 1.0

    @property
    def suggested_inflation(self) -> float:
        """The largest variance ratio of coverage, singleton and wrong_singleton; at least 1."""
        return max(1.0, *map(self.variance_ratio, _KPIS_FOR_SUGGESTION))

    def hoeffding(
        self,
        kpi: str | KPI,
        m: int,
        level: float = 0.95,
        *,
        label: Label | None = None,
        two_sample: bool = False,
    ) -> Envelope:
        """Hoeffding's symmetric range for a KPI's count among ``m`` future cases.

        It takes the pooled rate as the truth, which is too bold once ``m`` nears the rows at
        hand. ``two_sample`` allows for the error of that rate as well.
        """
        m, tail = check_count("m", m, least=0), (1 - check_share("level", level)) / 2
        count, total = self.table.count(kpi, label)
        if not total or not m:
            return Envelope(0, m, m, level, proxy=True)
        spread = 1 / m + two_sample * self.inflation / total
        rate, margin = count / total, math.sqrt(-math.log(tail) * spread / 2)
        low, high = math.ceil(m * (rate - margin)), math.floor(m * (rate + margin))
        return Envelope(max(low, 0), min(high, m), m, level, proxy=True)

    def _folds(self) -> Iterator[_Fold]:
        sample = self._sample
        full = self.rule.table(self.rule.calibration_counts).counts
        sets = self.rule.binning.membership(sample.values)
        upper = [sample.threshold(c, u) for c, u in enumerate(self._fold_ranks)]
        lower = [judging_threshold(sample, c, u) for c, u in enumerate(self._fold_ranks)]
        among_largest = sample.scores[np.arange(len(sample)), sample.codes] >= np.take(
            upper, sample.codes
        )
        for thresholds, rows in ((upper, ~among_largest), (lower, among_largest)):
            moved = membership_at(sample, thresholds)
            for c in range(len(sample.classes)):
                changed, left_out = moved[:, c] != sets[:, c], rows & (sample.codes == c)
                after, own = sets[changed], sets[left_out]
                after[:, c], own[:, c] = moved[changed, c], moved[left_out, c]
                codes = sample.codes[changed]
                table = full - tabulate(sets[changed], codes) + tabulate(after, codes)
                yield table, tabulate(own, sample.codes[left_out])

    def _variance(self, kpi: KPI, folds: Iterable[_Fold]) -> float:
        counted, among = kpi.masks(self.rule.classes)
        rates, weights = [], []
        for table, left_out in folds:
            cells = left_out > 0
            totals = table[among].sum() - among[cells]
            counts = table[counted].sum() - counted[cells]
            rates.extend(counts[totals > 0] / totals[totals > 0])
            weights.extend(left_out[cells][totals > 0])
        if len(set(rates)) < 2:
            return 0.0
        return float(np.cov(rates, fweights=weights))


def fold_rank(request: Request, n: int, u: int) -> int:
    """The rank with one row fewer. Groups call for the same caution as with all ``n``."""
    return min(request.rank(max(n - 1, 0)), u)


def judging_threshold(sample: Sample, position: int, rank: int) -> float:
    """The one threshold that judges each of a class's own rows as that row's fold would."""
    return sample.threshold(position, rank + 1 if rank else 0)


def pooled_table(sample: Sample, ranks: Sequence[int], fold_ranks: Sequence[int]) -> Ints:
    """Region x class counts, given each class's rank with all of its rows and with one fewer."""
    sets = membership_at(sample, [sample.threshold(c, u) for c, u in enumerate(ranks)])
    own = membership_at(sample, [judging_threshold(sample, c, u) for c, u in enumerate(fold_ranks)])
    rows = np.arange(len(sample))
    sets[rows, sample.codes] = own[rows, sample.codes]
    return tabulate(sets, sample.codes)


def leave_one_out_sample(
    sample: Sample,
    requests: Sequence[Request],
    always_include: Collection[Any] = (),
    inflation: Inflation = 1.0,
) -> LeaveOneOut:
    rule = sample.calibrate(requests, always_include)
    excused = {find_class(label, sample.classes, "always_include") for label in always_include}
    fold_ranks = []
    for position, (entry, request) in enumerate(zip(rule.by_class, requests, strict=True)):
        fold_ranks.append(fold_rank(request, entry.n, entry.u))
        if not fold_ranks[-1] and position not in excused:
            raise InfeasibleError(
                f"Class {entry.label!r} has {entry.n} rows, just enough for alpha={entry.alpha:g}, "
                f"delta={entry.delta:g}, so none can be left out. Add 1 more, or raise alpha.",
                entry.n,
                entry.n + 1,
                label=entry.label,
            )
    counts = pooled_table(sample, [entry.u for entry in rule.by_class], fold_ranks)
    proxy = LeaveOneOut(
        rule,
        Table(sample.classes, counts),
        None,
        groups=sample.counted_by_group(rule),
        _sample=sample,
        _fold_ranks=tuple(fold_ranks),
    )
    if inflation == "suggested":
        return replace(proxy, inflation=proxy.suggested_inflation)
    if not isinstance(inflation, Real) or not 1 <= float(inflation) < math.inf:
        raise InputError(f'inflation must be 1 or more, or "suggested"; got {inflation!r}.')
    return replace(proxy, inflation=float(inflation))


def leave_one_out(
    proba: Any,
    y: Any,
    alpha: PerClass = 0.1,
    delta: PerClass = 0.1,
    window: WindowPerClass = None,
    classes: Iterable[Any] | None = None,
    method: str = "ssbc",
    *,
    inflation: Inflation = 1.0,
    strict: bool = False,
    joint_delta: bool = False,
    always_include: Collection[Any] = (),
    own_scores: bool = False,
) -> LeaveOneOut:
    """Calibrate on all rows, and estimate the rule's rates without an audit split.

    The rule keeps its coverage promise. The table and envelopes are a planning aid: no theorem
    backs them, and they are marked as proxies. Other arguments are as for :func:`calibrate`.

    Parameters
    ----------
    inflation
        Make envelopes as wide as if there were this many times fewer rows. ``"suggested"`` takes
        the result's ``suggested_inflation``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> estimate = cm.leave_one_out(p[:300], y[:300], alpha=0.05)
    >>> round(estimate.rate("deferral"), 2)
    0.32
    """
    sample = Sample.of(proba, y, classes, own_scores)
    requests = make_requests(
        sample.classes, alpha, delta, window, method, strict=strict, joint_delta=joint_delta
    )
    return leave_one_out_sample(sample, requests, always_include, inflation)
