"""From one window's counts to its verdict, and from a worse verdict to an alert."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.history import Part, WindowRecord
from conformal_monitor.core.standing import SEVERITY, TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.core.windows import WindowCounts
from conformal_monitor.loop import messages, respond, status
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.open_windows import Estimates, Turn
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


def judge(draft: Draft, turn: Turn) -> list[Alarm]:
    """Put a window in the ledger. Only a mature one adds to the evidence, or leads to a repair."""
    counted, window = turn.counted, turn.counted.window
    judged = _verdicts(draft, turn)
    alarms = [alarm for baseline, verdict in judged for alarm in _alarms(draft, baseline, verdict)]
    parts = tuple(Part(baseline.number, baseline.version, verdict) for baseline, verdict in judged)
    record = WindowRecord(window.number, window.start, window.end, parts)
    draft.add_window(_with_counts(record, counted, draft))
    if not turn.mature:
        return alarms
    if counted.biased:
        draft.state.last_biased_window = max(draft.state.last_biased_window, window.number)
    for baseline, verdict in judged:
        if baseline is draft.champion:
            _watch_costs(draft, verdict.table)
    return alarms


def revise(
    draft: Draft, record: WindowRecord, counted: WindowCounts, estimates: Estimates
) -> WindowRecord:
    """Give a tested window its new counts. Its bets stand, and so do its evidence and status."""
    parts = []
    for part in record.parts:
        verdict, rule = part.verdict, part.verdict.audit.rule
        own = counted.segments.get(rule.rule_id, {})
        segments = [
            replace(old, table=rule.table(own.get((old.column, old.value), rule.binning.empty())))
            for old in verdict.segments
        ]
        counts = replace(counted.by_rule.get(rule.rule_id, verdict.counts), standings=None)
        estimated = estimates.get(rule.rule_id)
        verdict = replace(verdict, counts=counts, segments=tuple(segments), estimated=estimated)
        if verdict.status == Status.NO_DATA and counts.labelled:
            verdict = replace(verdict, status=Status.OK, explanation="")
        baseline = draft.state.baseline(part.baseline) or draft.baseline_of(rule.rule_id)
        parts.append(Part(baseline.number, part.version, verdict))
    record = _with_counts(replace(record, parts=tuple(parts)), counted, draft)
    draft.add_window(record)
    return record


def retest(draft: Draft, windows: Mapping[str, Sequence[tuple[int, Counts]]]) -> list[Alarm]:
    """The breach test on windows, by rule, whose labels the kept evidence has not seen."""
    alarms, now = [], draft.state.last_window
    for rule_id, own in windows.items():
        baseline = draft.champion if rule_id == draft.champion.rule_id else None
        serving = map(draft.state.baseline, draft.state.latest.judged_by)
        baseline = baseline or next((b for b in serving if b and b.rule_id == rule_id), None)
        if baseline is not None and any(counts.labelled for _, counts in own):
            monitor = draft.monitor(baseline)
            monitor.retest(own, now)
            latest = next(counts for _, counts in reversed(own) if counts.labelled)
            alarms += _alarms(draft, baseline, draft.strategy.review(monitor.preview(latest, now)))
    return alarms


def mark(draft: Draft, records: Sequence[WindowRecord], alarm: Alarm) -> None:
    """Show a breach that corrected labels revealed in the tested windows since its onset."""
    names = ("status", "onset", "explanation", "broken", "breach_evidence", "breach_alarm")
    found = {name: getattr(alarm.verdict, name) for name in names}
    for record in records:
        first, *others = record.parts
        is_its_own = first.baseline == alarm.baseline.number
        if is_its_own and record.labelled and record.number >= alarm.onset:
            first = replace(first, verdict=replace(first.verdict, **found))
            draft.add_window(replace(record, parts=(first, *others)))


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


def _with_counts(record: WindowRecord, counted: WindowCounts, draft: Draft) -> WindowRecord:
    figures, _ = window_costs(record.verdict.table, draft.settings)
    notices = counted.notices
    if counted.unknown_labels:
        figures = figures | {"unknown_labels": sum(counted.unknown_labels.values())}
        notices = (*notices, messages.unknown_classes(counted.unknown_labels))
    return replace(record, notices=notices, figures=figures, digest=counted.digest)


def _alarms(draft: Draft, baseline: BaselineState, verdict: Verdict) -> list[Alarm]:
    """Take the verdict in. That a rule fell short before it was replaced wakes nobody."""
    is_worse = SEVERITY[verdict.status] > SEVERITY[baseline.status]
    alarm = Alarm(baseline, verdict, opens_incident=baseline.status not in TROUBLE)
    baseline.take_in(verdict, may_end=draft.strategy.is_routine)
    is_past = baseline is not draft.champion and verdict.window < draft.champion.first_window
    if baseline is not draft.champion and draft.is_tracking_from(baseline):
        return _alarms(draft, draft.champion, verdict)  # they share one account
    return [alarm] if is_worse and not is_past else []


def _verdicts(draft: Draft, turn: Turn) -> list[tuple[BaselineState, Verdict]]:
    """A verdict for each rule with rows. The one that speaks for the window comes first."""
    champion, counted, number = draft.champion, turn.counted, turn.counted.window.number
    by_rule = {rule_id: counts for rule_id, counts in counted.by_rule.items() if counts.rows}
    by_rule = by_rule or {champion.rule_id: draft.audit().rule.binning.empty()}
    judged = []
    for rule_id, counts in sorted(by_rule.items()):
        baseline, segments = draft.baseline_of(rule_id), counted.segments.get(rule_id)
        monitor = draft.monitor(baseline)
        if counts.standings is not None:
            counts = replace(counts, standings=None)
        if turn.mature:
            has_waited = number <= draft.state.last_window
            verdict = monitor.update_counts(counts, number, segments, overtaken=has_waited)
            respond.observe(draft, verdict)
        else:
            verdict = monitor.preview(counts, number, segments)
        verdict = draft.strategy.review(verdict)
        if estimated := turn.estimates.get(rule_id):
            verdict = replace(verdict, estimated=estimated)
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
