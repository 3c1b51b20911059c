"""An audit: what a frozen rule did on rows it never saw, and so what to expect of it."""

import binascii
import zlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import pandas as pd

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.groups import AuditGroups
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.intervals import (
    Envelope,
    Interval,
    beta_binomial_envelope,
    clopper_pearson,
    envelope_ends,
)
from conformal_monitor.core.kpi import KPI, cell_kpi, resolve_kpi, standard_kpis
from conformal_monitor.core.ssbc import check_share
from conformal_monitor.core.table import Table
from conformal_monitor.core.variation import INDEPENDENT, Dispersion, Variation

if TYPE_CHECKING:
    from conformal_monitor.core.rule import Rule

# Beyond this the K x K singleton cells are mostly empty, and the KPIs by class say it better.
_MOST_CLASSES_FOR_CELLS = 5
_MOST_CLASSES_FOR_ALL_KPIS = 10


@dataclass(frozen=True)
class Comparison:
    """A KPI in one window: ``count`` of ``total``, against the envelope ``low`` to ``high``.

    For sampled labels, the counts are those of an even sample that would be as precise.
    """

    kpi: KPI
    count: int
    total: int
    expected: float | None
    low: int
    high: int
    weighted_rate: float | None = None

    @property
    def rate(self) -> float | None:
        if self.weighted_rate is not None:
            return self.weighted_rate
        return self.count / self.total if self.total else None

    @property
    def inside(self) -> bool:
        return self.low <= self.count <= self.high


@dataclass(frozen=True)
class Audit:
    """A rule with its table on rows that calibration never saw.

    Attributes
    ----------
    counts
        The finer counts behind the table; None for leave-one-out planning.
    selected
        The rows helped to raise an alarm or to pass a gate. They give envelopes, but drift is not
        tested against them.
    inflation
        Envelopes are as wide as if there were this many times fewer rows.
    groups
        The counts by group, if the rows came in groups. Intervals and envelopes allow for them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> round(audit.rate("coverage", label=1), 2)
    0.91
    >>> expected = audit.envelope("wrong_singleton", m=500)
    >>> expected.low, expected.high
    (28, 55)
    """

    rule: "Rule"
    table: Table
    counts: Counts | None
    selected: bool = False
    inflation: float = 1.0
    groups: AuditGroups | None = None

    @property
    def proxy(self) -> bool:
        """Whether the table comes from leave-one-out, and so is a planning aid only."""
        return self.counts is None

    @cached_property
    def variation(self) -> Variation:
        """How much rates vary from one of the audit's groups to another."""
        return self._variation_in(self.usual_kpis)

    @cached_property
    def usual_kpis(self) -> list[KPI]:
        """What a window is compared on: the named KPIs, and the cells."""
        classes = self.rule.classes
        kpis = standard_kpis(classes)
        if len(classes) > _MOST_CLASSES_FOR_ALL_KPIS:
            kpis = [kpi for kpi in kpis if kpi.label is None or kpi.name == "coverage"]
        if len(classes) <= _MOST_CLASSES_FOR_CELLS:
            kpis += [cell_kpi(region, label) for region in self.table.regions for label in classes]
        return kpis

    def rate(self, kpi: str | KPI, label: Label | None = None) -> float | None:
        """A KPI's rate, overall or for one class; None if its denominator is empty."""
        return self.table.rate(kpi, label)

    def interval(self, kpi: str | KPI, label: Label | None = None, level: float = 0.95) -> Interval:
        """The Clopper-Pearson interval for a KPI's true rate, at what its groups are worth."""
        resolved = resolve_kpi(kpi, label)
        count, total = self.table.count(resolved)
        variation = self._variation_of(resolved)
        luck = variation.of(resolved.key) * max(total / variation.audit_windows - 1, 0)
        return clopper_pearson(count, total, level, 1 / (1 + luck))

    def envelope(
        self,
        kpi: str | KPI,
        m: int,
        level: float = 0.95,
        *,
        label: Label | None = None,
        offset: float = 1,
    ) -> Envelope:
        """The Beta-Binomial range for a KPI's count among ``m`` future cases.

        ``m`` counts the KPI's own denominator: cases of the class for a KPI by class, singletons
        for purity. ``offset`` is the prior's: 1 is uniform, 0.5 is Jeffreys'. If the audit
        has groups, the cases are those of one new group.
        """
        resolved = resolve_kpi(kpi, label)
        count, total = (n / self.inflation for n in self.table.count(resolved))
        shrinkage = self._variation_of(resolved).shrinkage(resolved.key, total, 1)
        return beta_binomial_envelope(count, total, m, level, offset, self.proxy, shrinkage)

    def compare(
        self,
        table: Table,
        kpis: Iterable[str | KPI] | None = None,
        level: float = 0.95,
        *,
        variation: Variation | None = None,
        windows: float = 1,
    ) -> list[Comparison]:
        """A window's KPIs against their envelopes: by default the named ones, and the cells.

        With more than ten classes, coverage is the only default KPI by class. The table may add
        up several ``windows``, whose ``variation`` is by default that of the audit's groups.
        """
        check_share("level", level)
        comparisons = []
        for kpi, seen, among in self._usual_counts if kpis is None else self._counts(kpis):
            count, total = table.count(kpi)
            known = seen / self.inflation, among / self.inflation
            shrinkage = (variation or self._variation_of(kpi)).shrinkage(kpi.key, known[1], windows)
            ends = envelope_ends(*known, total, level, shrinkage=shrinkage)
            expected = seen / among if among else None
            weighted = None if table.weights is None else table.rate(kpi)
            comparisons.append(Comparison(kpi, count, total, expected, *ends, weighted))
        return comparisons

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Every named KPI, overall and by class, with its Clopper-Pearson interval."""
        rows = {
            kpi.key: {"rate": self.rate(kpi)} | asdict(self.interval(kpi, level=level))
            for kpi in standard_kpis(self.rule.classes)
        }
        frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("kpi")
        return frame[["count", "total", "rate", "low", "high"]]

    def __repr__(self) -> str:
        kind = "Leave-one-out proxy (a planning aid)" if self.proxy else "Audit"
        lines = [f"{kind} of rule {self.rule.rule_id} on {self.table.n:,} rows"]
        coverage = [KPI("coverage", label) for label in self.rule.classes]
        for kpi in (*coverage, KPI("singleton"), KPI("deferral"), KPI("wrong_singleton")):
            rate, interval = self.rate(kpi), self.interval(kpi)
            figure = (
                "no rows"
                if rate is None
                else f"{rate:6.1%}  (95%: {interval.low:.1%} to {interval.high:.1%})"
            )
            lines.append(f"  {kpi.key:<17} {figure}")
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        return notebook_html("audit_view", self)

    def to_dict(self) -> Json:
        """The audit as JSON. The rule is stored beside it, and named here by its id."""
        return stamp("audit") | {
            "rule_id": self.rule.rule_id,
            "table": self.table.to_dict(),
            "counts": None if self.counts is None else self.counts.to_dict(),
            "selected": self.selected,
            "inflation": self.inflation,
            "groups": self.groups and self.groups.to_dict(),
        }

    @classmethod
    def from_dict(cls, stored: Json, rule: "Rule") -> Self:
        check_version("audit", stored)
        if stored.get("rule_id") != rule.rule_id:
            raise InputError(
                f"The audit belongs to rule {stored.get('rule_id')}, not to {rule.rule_id}. "
                "Restore the two files from the same model."
            )
        try:
            counts = None if stored["counts"] is None else Counts.from_dict(stored["counts"])
            table = Table.from_dict(stored["table"])
            groups = AuditGroups.from_dict(stored["groups"]) if stored.get("groups") else None
            return cls(rule, table, counts, stored["selected"], stored["inflation"], groups)
        except (KeyError, TypeError, zlib.error, binascii.Error) as error:
            raise InputError(f"The stored audit is damaged ({error!r}). Restore it.") from error

    def _counts(self, kpis: Iterable[str | KPI]) -> list[tuple[KPI, int, int]]:
        return [(kpi, *self.table.count(kpi)) for kpi in map(resolve_kpi, kpis)]

    @cached_property
    def _usual_counts(self) -> list[tuple[KPI, int, int]]:
        return self._counts(self.usual_kpis)

    def _variation_of(self, kpi: KPI) -> Variation:
        is_usual = self.groups is None or kpi in self.usual_kpis
        return self.variation if is_usual else self._variation_in([kpi])

    def _variation_in(self, kpis: list[KPI]) -> Variation:
        if self.groups is None:
            return INDEPENDENT
        tables = map(self.rule.table, self.groups.counts)
        return Dispersion(kpis, tables).variation(self.groups.number)
