"""Tiles and tables of observed against expected."""

from collections.abc import Callable, Sequence

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit, Comparison
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.history import Event
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.verdict import Segment, SegmentVerdict, Status
from conformal_monitor.core.wording import kpi_title, percent, shortened
from conformal_monitor.reporting.layout import Cell, PageTable, Tile, Tone
from conformal_monitor.reporting.period import (
    PRICES,
    Period,
    by_concern,
    headline_kpis,
    promise_for,
)

_MOST_CLASS_COLUMNS = 4
_MOST_ROWS = 200
_SEVERITY = {Status.BREACH: 0, Status.DRIFT: 1}


def tiles(period: Period) -> list[Tile]:
    audit, verdict = period.audit, period.verdict
    ranked = by_concern(audit, period.table, verdict.broken)
    made = []
    for kpi in headline_kpis(ranked, audit.rule.classes):
        found = period.compare(kpi)
        tone: Tone = "breach" if kpi.label in verdict.broken else ""
        note = _against_promise(found, promise_for(audit, kpi), broken=bool(tone))
        # Without an incident, a figure outside its envelope is most likely chance.
        arrow = _arrow(found) if verdict.status in TROUBLE else ""
        figure = Cell(percent(found.rate) + arrow, note, tone, counts_behind(found))
        made.append(Tile(title_of(kpi), figure))
    return made


def _against_promise(found: Comparison, promise: float | None, *, broken: bool) -> str:
    expected = f"expected {percent(found.expected)}"
    if promise is None:
        return expected
    short = found.rate is not None and found.rate < promise
    remark = "in breach" if broken else "not shown broken" if short else expected
    if short and not broken and found.inside:
        remark = "within chance"
    return f"promised {wording.level(promise)}, {remark}"


def title_of(kpi: KPI) -> str:
    return kpi_title(kpi.name, None if kpi.label is None else shortened(kpi.label, 40))


def counts_behind(found: Comparison) -> str:
    if not found.total:
        return "No labelled case"
    return (
        f"{found.count:,} of {found.total:,} ({percent(found.rate)})\n"
        f"Envelope {found.low:,} to {found.high:,}{'' if found.inside else ': outside'}"
    )


def observed_regions(period: Period) -> PageTable:
    def cell(kpi: KPI) -> Cell:
        found = period.compare(kpi)
        if not found.total:
            return Cell("no data")
        return Cell(
            f"{found.count:,}{_arrow(found)}",
            f"expected {found.low:,}{wording.NOTHING}{found.high:,}",
            "" if found.inside else "drift",
            f"{counts_behind(found)}\nThe audit had {percent(found.expected)}",
        )

    ranked = by_concern(period.audit, period.table, period.verdict.broken)
    return _regions(period.table, ranked, cell)


def audited_regions(audit: Audit) -> PageTable:
    def cell(kpi: KPI) -> Cell:
        count, total = audit.table.count(kpi)
        return Cell(f"{count:,}", f"{percent(audit.rate(kpi))} of {total:,}")

    return _regions(audit.table, by_concern(audit, audit.table), cell)


def _regions(table: Table, ranked: list[Label], cell: Callable[[KPI], Cell]) -> PageTable:
    """Cells count among their true class, so that a change of class mix moves none of them."""
    classes, regions = table.classes, table.regions

    def among_class(label: Label, chosen: Sequence[str]) -> Cell:
        return cell(KPI("cell", label, cells=tuple((region, label) for region in chosen)))

    if len(classes) <= _MOST_CLASS_COLUMNS:
        rows = [
            [name, *(among_class(label, [region]) for label in classes)]
            for region, name in zip(regions, _region_names(table), strict=True)
        ]
        return PageTable(
            ["The set holds", *(f"True class {shortened(c, 30)}" for c in classes)], rows
        )
    singletons, pooled = regions[:-3], regions[-3:]
    rows = []
    for label in ranked[:_MOST_ROWS]:
        own = singletons[classes.index(label)]
        groups = [[own], [r for r in singletons if r != own], *([region] for region in pooled)]
        rows.append([Cell(shortened(label, 40)), *(among_class(label, group) for group in groups)])
    columns = ["True class", "Right singleton", "Wrong singleton", "Several, covered"]
    return PageTable([*columns, "Several, missed", "Empty set"], rows, shown=8)


def _region_names(table: Table) -> list[Cell]:
    if len(table.classes) > 2:
        return [Cell(shortened(region, 40)) for region in table.regions]
    first, second = (shortened(label, 30) for label in table.classes)
    names = (f"only {first}", "both", f"only {second}", "neither")
    return [Cell(n, f"region {region}") for n, region in zip(names, table.regions, strict=True)]


def segments(period: Period) -> PageTable | None:
    tables: dict[Segment, Table] = {}
    latest: dict[Segment, SegmentVerdict] = {}
    for part in period.parts:
        for segment in part.verdict.segments:
            key = segment.column, segment.value
            tables[key] = tables[key] + segment.table if key in tables else segment.table
            if key not in latest or segment.status != Status.NO_DATA:
                latest[key] = segment
    if not tables:
        return None
    classes = period.audit.rule.classes
    ranked = by_concern(period.audit, period.table, period.verdict.broken)
    kpis = headline_kpis(ranked, classes)
    order = sorted(tables, key=lambda key: (_SEVERITY.get(latest[key].status, 2), -tables[key].n))
    rows = [
        [
            Cell(shortened(value, 60), shortened(column, 60)),
            _status(latest[column, value].status),
            Cell(f"{tables[column, value].n:,}"),
            *(rate_cell(tables[column, value], kpi) for kpi in kpis),
        ]
        for column, value in order[:_MOST_ROWS]
    ]
    return PageTable(["Segment", "Status", "Labelled rows", *map(title_of, kpis)], rows, shown=8)


def rate_cell(table: Table, kpi: KPI) -> Cell:
    count, total = table.count(kpi)
    return Cell(percent(table.rate(kpi)), f"{count:,} of {total:,}")


def changes_of_rule(events: Sequence[Event]) -> PageTable | None:
    """Before and after, newest first."""
    outcomes = {"retrain": "refused", "challenger": "passed its gate", "rollback": "rolled back to"}
    rows = []
    for event in reversed(events):
        before, after = event.details.get("before"), event.details.get("after")
        if not before or not after:
            continue
        first, last = (event.details.get(f"{end}_window", 0) for end in ("first", "last"))
        covered = [k for k in before if k.startswith("coverage:") and before[k] is not None]
        worst = min(covered, key=before.get, default="")
        notes = {worst: f"class {shortened(worst.partition(':')[2], 30)}"}
        rows.append(
            [
                Cell(f"Version {event.version}", outcomes.get(event.kind, event.kind)),
                Cell(str(event.window), f"from {wording.windows(first, last)}" if first else ""),
                *(
                    Cell(f"{percent(before.get(k))} → {percent(after.get(k))}", notes.get(k, ""))
                    for k in (worst, *(kpi.key for kpi in PRICES))
                ),
            ]
        )
    columns = ["Version", "After window", "Lowest coverage", *map(title_of, PRICES)]
    return PageTable(columns, rows[:_MOST_ROWS], shown=6) if rows else None


def moved_features(diagnosis: Diagnosis) -> PageTable:
    rows = [
        [
            Cell(shortened(shift.feature, 80), shift.where.strip()),
            Cell(
                f"{shift.effect:.2f}{' moved' * shift.moved}",
                tone="drift" if shift.moved else "",
                tip=f"Counts as moved above {shift.threshold:.2f}",
                bar=shift.effect,
            ),
            Cell(shift.change),
        ]
        for shift in diagnosis.shifts[:_MOST_ROWS]
    ]
    shown = min(max(sum(shift.moved for shift in diagnosis.shifts), 4), 10)
    return PageTable(["Feature", "Effect size", "Reference to current"], rows, shown)


def _status(status: Status) -> Cell:
    tone: Tone = status.value if status in TROUBLE else ""
    return Cell(status.replace("_", " "), tone=tone)


def _arrow(found: Comparison) -> str:
    return "" if found.inside else " ▲" if found.count > found.high else " ▼"
