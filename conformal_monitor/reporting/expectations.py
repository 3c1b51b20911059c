"""What a rule promises, and what its audit says to expect."""

import math

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.rule import ClassRule, Rule
from conformal_monitor.core.unit import groups_advice
from conformal_monitor.core.wording import percent
from conformal_monitor.reporting.layout import Cell, PageTable, Tile
from conformal_monitor.reporting.period import by_concern, headline_kpis
from conformal_monitor.reporting.tables import title_of

_WINDOW_SIZES = (100, 1_000, 10_000)


def headline(audit: Audit) -> str:
    levels = set(audit.rule.promises.values())
    if not levels:
        return "These thresholds were fixed by hand, and promise nothing"
    return f"Each class is promised a coverage of at least {wording.level(min(levels))}"


def confidence(audit: Audit) -> str:
    rule = audit.rule
    if not audit.rule.promises:
        return ""
    each = [entry.confidence for entry in rule.by_class]
    if any(entry.effective_n is not None for entry in rule.by_class):
        return (
            f"About {_floored(min(each))} for each class. That is an approximation, which holds "
            f"while new rows come about as the calibration rows did. {groups_advice(audit)}"
        ).strip()
    return (
        f"At least {_floored(min(each))} for each class, and {_floored(math.prod(each))} for all "
        "at once. It holds while new rows are exchangeable with the calibration rows."
    )


def tiles(audit: Audit) -> list[Tile]:
    kpis = headline_kpis(by_concern(audit, audit.table), audit.rule.classes)
    return [Tile(title_of(kpi), _estimate(audit, kpi)) for kpi in kpis]


def thresholds(rule: Rule) -> PageTable:
    rows = [
        [
            Cell(wording.shortened(entry.label, 60)),
            _threshold(rule, entry),
            _promise(entry) if rule.promises else Cell("none"),
            Cell(f"{entry.n:,}", f"worth {entry.effective_n:,}" if entry.effective_n else ""),
        ]
        for entry in rule.by_class
    ]
    columns = ["Class", "In the set when", "Promised coverage", "Calibration rows"]
    return PageTable(columns, rows, shown=8)


def promises(audit: Audit) -> PageTable:
    table = thresholds(audit.rule)
    rows = [
        [*row, _estimate(audit, KPI("coverage", label))]
        for row, label in zip(table.rows, audit.rule.classes, strict=True)
    ]
    return PageTable([*table.columns, "Coverage in the audit"], rows, table.shown)


def envelopes(audit: Audit) -> PageTable:
    rows = []
    for name in ("singleton", "hedge", "abstain", "deferral", "wrong_singleton"):
        found = [audit.envelope(name, size) for size in _WINDOW_SIZES]
        ranges = [Cell(f"{envelope.low:,} to {envelope.high:,}") for envelope in found]
        rows.append([Cell(title_of(KPI(name))), Cell(percent(audit.rate(name))), *ranges])
    return PageTable(["Outcome", "Rate", *(f"Of {size:,} rows" for size in _WINDOW_SIZES)], rows)


def _estimate(audit: Audit, kpi: KPI) -> Cell:
    found = audit.interval(kpi)
    if not found.total:
        return Cell("no data")
    # Leave-one-out outcomes depend on each other, so no interval is claimed for them.
    note = "leave-one-out" if audit.proxy else f"{percent(found.low)} to {percent(found.high)}"
    return Cell(percent(audit.rate(kpi)), note, tip=f"{found.count:,} of {found.total:,}")


def _threshold(rule: Rule, entry: ClassRule) -> Cell:
    if math.isinf(entry.threshold):
        return Cell("always")
    ties = f"{entry.ties:,} scores tie there" if entry.ties > 1 else ""
    if rule.own_scores:
        return Cell(f"score ≤ {entry.threshold:.4g}", ties)
    return Cell(f"probability ≥ {1 - entry.threshold:.4g}", ties)


def _promise(entry: ClassRule) -> Cell:
    cases = "" if entry.window is None else f" of the next {entry.window:,}"
    text = f"{wording.level(1 - entry.alpha)}{cases}"
    return Cell(text, f"with {_floored(entry.confidence)} confidence")


def _floored(chance: float) -> str:
    """A confidence is never rounded up."""
    return f"{min(math.floor(chance * 1000 + 1e-9), 999) / 10:g}%"
