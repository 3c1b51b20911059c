"""Several windows of one baseline, added up and set against its audit."""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit, Comparison
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.groups import even_groups
from conformal_monitor.core.history import History, Part, WindowRecord
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.table import Table
from conformal_monitor.core.verdict import Status, Verdict

PRICES = (KPI("deferral"), KPI("wrong_singleton"))


@dataclass(frozen=True)
class Period:
    """The windows in order, each with the part of it that the baseline answers for."""

    records: tuple[WindowRecord, ...]
    parts: tuple[Part, ...]

    @classmethod
    def of(cls, records: list[WindowRecord], baseline: int) -> Self:
        pairs = [(r, part) for r in records for part in r.parts if part.baseline == baseline]
        return cls(tuple(record for record, _ in pairs), tuple(part for _, part in pairs))

    @property
    def first(self) -> int:
        return self.records[0].number

    @property
    def last(self) -> int:
        return self.records[-1].number

    @property
    def version(self) -> int:
        return self.parts[0].version

    @property
    def audit(self) -> Audit:
        return self.parts[0].verdict.audit

    @property
    def verdict(self) -> Verdict:
        """The last that had labels to go by."""
        verdicts = [part.verdict for part in reversed(self.parts)]
        return next((v for v in verdicts if v.status != Status.NO_DATA), verdicts[0])

    @cached_property
    def counts(self) -> Counts:
        return reduce(operator.add, (part.verdict.counts for part in self.parts))

    @cached_property
    def table(self) -> Table:
        return self.audit.rule.table(self.counts)

    @property
    def title(self) -> str:
        return f"Version {self.version}, {wording.windows(self.first, self.last)}"

    def compare(self, kpi: KPI) -> Comparison:
        """The more windows the period has, the more of their luck averages out."""
        windows = max(even_groups([part.verdict.counts.labelled for part in self.parts]), 1)
        variation = self.verdict.unit.variation
        return self.audit.compare(self.table, [kpi], variation=variation, windows=windows)[0]


def total_table(history: History) -> Table:
    """All windows that have the champion's classes, each under the rule that judged it."""
    rule = history.baselines[history.champion].audit.rule
    tables = (part.verdict.table for record in history.windows for part in record.parts)
    alike = (table for table in tables if table.classes == rule.classes)
    return reduce(operator.add, alike, rule.table(rule.binning.empty()))


def promise_for(audit: Audit, kpi: KPI) -> float | None:
    return audit.rule.promises.get(kpi.label) if kpi.label is not None else None


def headline_kpis(ranked: list[Label], classes: tuple[Label, ...]) -> list[KPI]:
    """The few figures that stand for a rule."""
    return [*(KPI("coverage", label) for label in foremost(ranked, classes, 3)), *PRICES]


def by_concern(audit: Audit, table: Table, broken: tuple[Label, ...] = ()) -> list[Label]:
    """The classes: those in breach first, then by misses beyond the promise, in standard errors."""

    def concern(label: Label, alpha: float) -> tuple[bool, float]:
        covered, total = table.count("coverage", label)
        return label in broken, (total - covered - alpha * total) / (alpha * total or 1) ** 0.5

    scores = {entry.label: concern(entry.label, entry.alpha) for entry in audit.rule.by_class}
    return sorted(scores, key=scores.__getitem__, reverse=True)


def foremost(ranked: list[Label], classes: tuple[Label, ...], most: int) -> list[Label]:
    """All classes in their own order if they fit, or else the ``most`` of greatest concern."""
    return list(classes) if len(classes) <= most else ranked[:most]
