"""The monitoring, backtest and registration pages: self-contained, and made of counts alone."""

from dataclasses import dataclass
from typing import Any

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.history import History
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.standing import RECENT_WINDOWS, TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.wording import percent
from conformal_monitor.loop.messages import command
from conformal_monitor.reporting import expectations, tables
from conformal_monitor.reporting.charts import Chart
from conformal_monitor.reporting.distributions import score_chart
from conformal_monitor.reporting.layout import Cell, PageTable, Tile, render
from conformal_monitor.reporting.period import (
    Period,
    by_concern,
    foremost,
    headline_kpis,
    promise_for,
    total_table,
)
from conformal_monitor.reporting.situation import Incident, assess
from conformal_monitor.reporting.timeline import timeline

_MOST_CLASS_CHARTS = 4
_CLOSE_UP_WINDOWS = 60
_MOST_EVENTS = 200


@dataclass(frozen=True)
class _Detail:
    title: str
    regions: PageTable
    scores: list[Chart]
    segments: PageTable | None


def monitoring_page(history: History) -> str:
    situation, champion = assess(history), history.baselines[history.champion]
    incident = None if situation.incident is None else _incident_period(history, situation.incident)
    now = incident if situation.status in TROUBLE else _recent_period(history)
    details = [] if now is None else [_detail(f"Now: {now.title.lower()}", now)]
    if incident is not None and incident is not now:
        details.append(_detail(f"Last incident: {incident.title.lower()}", incident))
    focus = now or incident
    ranked = list(champion.audit.rule.classes) if focus is None else _ranked(focus)
    if incident is not None:
        ranked.sort(key=lambda label: label not in incident.verdict.broken)
    classes = foremost(ranked, (focus or champion).audit.rule.classes, _MOST_CLASS_CHARTS)
    diagnosed = next((e for e in reversed(history.events) if e.kind == "diagnosis"), None)
    diagnosis = None if diagnosed is None else Diagnosis.from_dict(diagnosed.details)
    return render(
        "monitoring.html",
        situation=situation,
        champion=champion,
        now=now,
        tiles=expectations.tiles(champion.audit) if now is None else tables.tiles(now),
        promises=expectations.promises(champion.audit),
        details=details,
        diagnosed=diagnosed,
        diagnosis=diagnosis,
        features=None if diagnosis is None else tables.moved_features(diagnosis),
        **_history_sections(history, classes, None, close_up_first=True),
    )


def backtest_page(history: History, frozen: History | None) -> str:
    """``frozen`` is the same stream without recalibration."""
    audit = history.baselines[min(history.baselines)].audit
    total = total_table(history)
    frozen_total = None if frozen is None else total_table(frozen)
    ranked = by_concern(audit, total if frozen_total is None else frozen_total)
    short = [
        wording.shortened(label, 40)
        for label, promise in audit.rule.promises.items()
        if (rate := total.rate("coverage", label)) is not None and rate < promise
    ]
    classes = foremost(ranked, audit.rule.classes, _MOST_CLASS_CHARTS)
    situation = assess(history)
    incident = situation.incident
    period = _recent_period(history) if incident is None else _incident_period(history, incident)
    recalibrations = sum(event.kind == "promoted" for event in history.events)
    return render(
        "backtest.html",
        short=short,
        ending=f"{situation.headline}." if situation.status in TROUBLE else "",
        unseen=[c for c in audit.rule.classes if total.rate("coverage", c) is None],
        recalibrations=recalibrations,
        alerts=sum(event.kind in TROUBLE for event in history.events),
        rows=total.n,
        tiles=_stream_tiles(audit, ranked, total, frozen_total if recalibrations else None),
        details=[] if period is None else [_detail(period.title, period)],
        about_incident=incident is not None,
        **_history_sections(
            history, classes, frozen if recalibrations else None, close_up_first=False
        ),
    )


def registration_page(name: str, version: int, audit: Audit) -> str:
    counts = audit.rule.calibration_counts if audit.counts is None else audit.counts
    classes = foremost(by_concern(audit, audit.table), audit.rule.classes, _MOST_CLASS_CHARTS)
    return render(
        "registration.html",
        name=name,
        version=version,
        audit=audit,
        audit_command=command("audit", name),
        headline=expectations.headline(audit),
        confidence=expectations.confidence(audit),
        tiles=expectations.tiles(audit),
        promises=expectations.promises(audit),
        envelopes=expectations.envelopes(audit),
        regions=tables.audited_regions(audit),
        scores=[score_chart(audit.rule, label, counts, None) for label in classes],
    )


def _history_sections(
    history: History, classes: list[Label], frozen: History | None, *, close_up_first: bool
) -> dict[str, Any]:
    """What the monitoring and backtest pages both show of a history."""
    timelines = []
    if records := history.windows:
        first, last = records[0].number, records[-1].number
        views = {f"{wording.windows(first, last).capitalize()}": first}
        if len(records) > 2 * _CLOSE_UP_WINDOWS:
            views[f"Last {_CLOSE_UP_WINDOWS} windows"] = last - _CLOSE_UP_WINDOWS + 1
        timelines = [timeline(history, *view, classes, frozen) for view in views.items()]
    return {
        "history": history,
        "timelines": timelines[::-1] if close_up_first else timelines,
        "charted": len(classes),
        "classes": len(history.baselines[history.champion].audit.rule.classes),
        "changes": tables.changes_of_rule(history.events),
        "events": history.events[::-1][:_MOST_EVENTS],
    }


def _incident_period(history: History, incident: Incident) -> Period:
    since = [r for r in history.windows if incident.onset <= r.number <= incident.latest.number]
    return Period.of(since, incident.latest.parts[0].baseline)


def _recent_period(history: History) -> Period | None:
    first = history.baselines[history.champion].first_window
    recent = [r for r in history.windows if r.number >= first and r.labelled][-RECENT_WINDOWS:]
    return Period.of(recent, recent[-1].parts[0].baseline) if recent else None


def _ranked(period: Period) -> list[Label]:
    return by_concern(period.audit, period.table, period.verdict.broken)


def _detail(title: str, period: Period) -> _Detail:
    audit = period.audit
    expected = audit.rule.calibration_counts if audit.counts is None else audit.counts
    classes = foremost(_ranked(period), audit.rule.classes, _MOST_CLASS_CHARTS)
    scores = [score_chart(audit.rule, label, period.counts, expected) for label in classes]
    return _Detail(title, tables.observed_regions(period), scores, tables.segments(period))


def _stream_tiles(
    audit: Audit, ranked: list[Label], total: Table, frozen: Table | None
) -> list[Tile]:
    made = []
    for kpi in headline_kpis(ranked, audit.rule.classes):
        figure, promise = tables.rate_cell(total, kpi), promise_for(audit, kpi)
        notes = [] if promise is None else [f"promised {wording.level(promise)}"]
        notes += [] if frozen is None else [f"frozen rule {percent(frozen.rate(kpi))}"]
        note = ", ".join(notes) or figure.note
        made.append(Tile(tables.title_of(kpi), Cell(figure.text, note, tip=figure.note)))
    return made
