"""The plain rule: an alarm whenever one window leaves its envelopes. It bounds no false alarms."""

from collections.abc import Iterator, Sequence
from functools import partial

from conformal_monitor.core.audit import Audit, Comparison
from conformal_monitor.core.evidence.breach import Limit
from conformal_monitor.core.evidence.findings import Finding
from conformal_monitor.core.kpi import KPI, cell_kpi
from conformal_monitor.core.table import Table
from conformal_monitor.core.variation import Variation


def envelope_findings(
    audit: Audit, limits: Sequence[Limit], table: Table, window: int, variation: Variation
) -> Iterator[tuple[str, Finding]]:
    """Drift if a cell is outside; a breach if a KPI is outside and also beyond its limit."""
    compare = partial(audit.compare, table, variation=variation)
    for limit, seen in zip(limits, compare([x.kpi for x in limits]), strict=True):
        worse = seen.count < seen.low if limit.floor else seen.count > seen.high
        if worse and limit.violated_by(seen.rate):
            reason = limit.describe(seen.count, seen.total, f"in window {window}")
            yield limit.key, limit.finding(window, reason)
    outside = [seen for seen in compare(_watched(table)) if not seen.inside]
    if outside:
        seen = max(outside, key=_excess)
        reason = (
            f"{seen.kpi.name} of class {seen.kpi.label} has {seen.count:,} of {seen.total:,} cases "
            f"in window {window}, against an envelope of {seen.low:,} to {seen.high:,}"
        )
        yield "envelope", Finding("drift", window, reason)


def _watched(table: Table) -> list[KPI]:
    if len(table.classes) == 2:
        return [cell_kpi(region, label) for region in table.regions for label in table.classes]
    return [KPI(name, label) for name in ("coverage", "deferral") for label in table.classes]


def _excess(seen: Comparison) -> float:
    return max(seen.low - seen.count, seen.count - seen.high) / (seen.high - seen.low + 1)
