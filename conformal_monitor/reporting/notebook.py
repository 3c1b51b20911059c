"""Results in a notebook: a small table and a few charts, from the parts of the report."""

from collections.abc import Sequence

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.history import Event, History, WindowRecord
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.wording import counted, percent
from conformal_monitor.loop import messages
from conformal_monitor.reporting import expectations, tables
from conformal_monitor.reporting.charts import Chart
from conformal_monitor.reporting.distributions import score_chart
from conformal_monitor.reporting.layout import Cell, PageTable, render
from conformal_monitor.reporting.period import PRICES, by_concern, foremost, total_table
from conformal_monitor.reporting.timeline import timeline

_MOST_CLASSES = 2
_MOST_WINDOWS = 5
_MOST_EVENTS = 3
_SCORES = [("boxes missed", "missed (left of the threshold)"), ("boxes main", "covered")]


def rule_view(rule: Rule) -> str:
    counts = rule.calibration_counts
    on_itself = Audit(rule, rule.table(counts), counts)
    lines = [expectations.confidence(on_itself), f"Rule {rule.rule_id} ({rule.method})."]
    charts = _scores(on_itself, counts)
    return _view(expectations.headline(on_itself), lines, expectations.thresholds(rule), charts)


def audit_view(audit: Audit, headline: str = "", remarks: Sequence[str] = ()) -> str:
    source = "Leave-one-out (a planning aid)" if audit.proxy else "Audit"
    about = f"{source} of rule {audit.rule.rule_id} on {counted(audit.table.n, 'row')}"
    expect = (
        f"Expect one class in {percent(audit.rate('singleton'))} of cases, a wrong one in "
        f"{percent(audit.rate('wrong_singleton'))}, and a deferral in "
        f"{percent(audit.rate('deferral'))}."
    )
    lines = [f"{about}. {expect}" if headline else expect, *remarks]
    charts = _scores(audit, audit.rule.calibration_counts if audit.counts is None else audit.counts)
    return _view(headline or about, lines, expectations.promises(audit), charts)


def history_view(history: History) -> str:
    standing, records = history.standing, history.windows
    lines = [*_latest(history.events), f"Next step: {messages.next_step(standing, history.name)}"]
    headline = f"{history.name}: {messages.headline(standing)}"
    if not records:
        return _view(headline, [*lines, "There are no windows to show."], status=standing.status)
    classes = _classes(history, total_table(history))
    kpis = [*(KPI("coverage", label) for label in classes), *PRICES]
    columns = ["Window", "Until", "Version", "Status", *map(tables.title_of, kpis)]
    table = PageTable(columns, [_window_row(record, kpis) for record in records[-_MOST_WINDOWS:]])
    return _view(headline, lines, table, *_over_time(history, classes), status=standing.status)


def backtest_view(history: History, frozen: History) -> str:
    replayed, unchanged = total_table(history), total_table(frozen)
    classes, rule = _classes(frozen, unchanged), frozen.baselines[frozen.champion].audit.rule
    rows = [
        [
            Cell(tables.title_of(kpi)),
            *(Cell(percent(table.rate(kpi))) for table in (unchanged, replayed)),
            Cell(wording.level(rule.promises[kpi.label]) if kpi.label in rule.promises else ""),
        ]
        for kpi in (*(KPI("coverage", label) for label in classes), *PRICES)
    ]
    table = PageTable(["All windows", "Frozen rule", "With recalibration", "Promised"], rows)
    alerts = sum(event.kind in TROUBLE for event in history.events)
    repairs = sum(event.kind == "promoted" for event in history.events)
    headline = (
        f"Backtest on {counted(len(history.windows), 'window')}: {counted(alerts, 'alert')} and "
        f"{counted(repairs, 'recalibration')}"
    )
    return _view(headline, [], table, *_over_time(history, classes, frozen if repairs else None))


def _scores(audit: Audit, counts: Counts) -> list[Chart]:
    classes = foremost(by_concern(audit, audit.table), audit.rule.classes, _MOST_CLASSES)
    return [score_chart(audit.rule, label, counts, None) for label in classes]


def _classes(history: History, total: Table) -> list[Label]:
    audit = history.baselines[history.champion].audit
    ranked = by_concern(audit, total, history.standing.broken)
    return foremost(ranked, audit.rule.classes, _MOST_CLASSES)


def _latest(events: Sequence[Event]) -> list[str]:
    told = [event.message for event in events if event.kind in (*TROUBLE, "promoted", "retrain")]
    return told[-_MOST_EVENTS:]


def _window_row(record: WindowRecord, kpis: Sequence[KPI]) -> list[Cell]:
    status, table = record.verdict.status, record.verdict.table
    rates = [table.rate(k) if k.label in (None, *table.classes) else None for k in kpis]
    return [
        Cell(str(record.number)),
        Cell(wording.moment(record.end).removesuffix(" 00:00")),
        Cell(str(record.version)),
        Cell(status.replace("_", " "), tone=status.value),
        *(Cell(percent(rate)) for rate in rates),
    ]


def _over_time(
    history: History, classes: list[Label], frozen: History | None = None
) -> tuple[list[Chart], list[tuple[str, str]]]:
    """The classes' coverage, with the legend for it."""
    drawn = timeline(history, "", history.windows[0].number, classes, frozen, coverage_only=True)
    return drawn.charts, drawn.legend


def _view(
    headline: str,
    lines: Sequence[str],
    table: PageTable | None = None,
    charts: Sequence[Chart] = (),
    legend: Sequence[tuple[str, str]] = _SCORES,
    status: str = "",
) -> str:
    parts = {"lines": lines, "table": table, "charts": charts, "legend": legend}
    return render("notebook.html", status=status, headline=headline, **parts)
