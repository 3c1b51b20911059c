"""From one window's counts to its verdict, and from a worse verdict to an alert."""

from dataclasses import dataclass

from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.history import Part, WindowRecord
from conformal_monitor.core.standing import SEVERITY, TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.core.windows import WindowCounts
from conformal_monitor.loop import messages, respond, status
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.state import BaselineState
from conformal_monitor.planning.pricing import window_costs


@dataclass(frozen=True)
class Alarm:
    """A verdict that is worse than its baseline's last."""

    baseline: BaselineState
    verdict: Verdict
    opens_incident: bool

    @property
    def onset(self) -> int:
        return self.verdict.onset or self.verdict.window


def judge(draft: Draft, counted: WindowCounts) -> list[Alarm]:
    window = counted.window
    judged = _verdicts(draft, counted)
    alarms = [
        Alarm(baseline, verdict, opens_incident=baseline.status not in TROUBLE)
        for baseline, verdict in judged
        if SEVERITY[verdict.status] > SEVERITY[baseline.status]
    ]
    figures, _ = window_costs(judged[0][1].table, draft.settings)
    parts = tuple(Part(baseline.number, baseline.version, verdict) for baseline, verdict in judged)
    draft.add_window(
        WindowRecord(
            window.number, window.start, window.end, parts, counted.notices, figures, counted.digest
        )
    )
    if counted.biased:
        draft.state.last_biased_window = window.number
    for baseline, verdict in judged:
        if baseline is draft.champion:
            respond.observe(draft, verdict)
            _watch_costs(draft, verdict.table)
    return alarms


def announce(draft: Draft, alarm: Alarm, diagnosis: Diagnosis | None) -> None:
    baseline, verdict = alarm.baseline, alarm.verdict
    message = messages.incident(
        verdict,
        status.in_trouble(draft.state, baseline),
        diagnosis,
        biased=draft.state.last_biased_window >= alarm.onset,
    )
    draft.add_event(
        "breach" if verdict.status == Status.BREACH else "drift",
        message,
        {"onset": alarm.onset},
        about=baseline,
        alert=True,
    )
    if diagnosis is not None:
        add_diagnosis(draft, baseline, diagnosis)


def add_diagnosis(draft: Draft, baseline: BaselineState, diagnosis: Diagnosis) -> None:
    draft.add_event("diagnosis", diagnosis.sentence, diagnosis.to_dict(), about=baseline)


def _verdicts(draft: Draft, counted: WindowCounts) -> list[tuple[BaselineState, Verdict]]:
    """A verdict for each rule with rows. The one that speaks for the window comes first."""
    champion = draft.champion
    by_rule = {rule_id: counts for rule_id, counts in counted.by_rule.items() if counts.rows}
    by_rule = by_rule or {champion.rule_id: draft.audit().rule.binning.empty()}
    judged = []
    for rule_id, counts in sorted(by_rule.items()):
        baseline = draft.baseline_of(rule_id)
        verdict = draft.monitor(baseline).update_counts(
            counts, counted.window.number, counted.segments.get(rule_id)
        )
        judged.append((baseline, verdict))

    def weight(pair: tuple[BaselineState, Verdict]) -> tuple[bool, int, int]:
        baseline, verdict = pair
        champion_in_trouble = baseline is champion and verdict.status in TROUBLE
        return champion_in_trouble, verdict.counts.labelled, verdict.counts.rows

    return sorted(judged, key=weight, reverse=True)


def _watch_costs(draft: Draft, table: Table) -> None:
    champion, settings = draft.champion, draft.settings
    total = table if champion.table is None else table + Table.from_dict(champion.table)
    champion.table = total.to_dict()
    if champion.costs_announced:
        return
    # The window alone shows a sudden change; all of the champion's windows show a small one.
    if notice := window_costs(table, settings)[1] or window_costs(total, settings)[1]:
        champion.costs_announced = True
        draft.add_event("costs", notice)
