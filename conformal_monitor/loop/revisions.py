"""Finding the audited windows whose labels have changed, and counting them again."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import warn
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop import judge, log_watch, messages
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.interfaces import WindowSource
from conformal_monitor.loop.open_windows import OpenWindows

# A window with all its labels stays open to corrections for as long as that is cheap.
_FEWEST_WATCHED, _MOST_WATCHED, _ROWS_WATCHED = 12, 100, 50_000


def remember(draft: Draft, counted: WindowCounts) -> None:
    """Watch a new window from now on, and stop watching those that are final."""
    state, number = draft.state, counted.window.number
    watched = min(_ROWS_WATCHED // max(state.latest.rows, 1), _MOST_WATCHED)
    if draft.settings.label_horizon is not None:
        watched = draft.settings.horizon_windows
    watched = max(watched, _FEWEST_WATCHED)
    first = min([number - watched + 1, *state.labels.incomplete[:1], *state.labels.waiting])
    digests = [*state.recent_digests, (counted.window.to_dict(), counted.digest)]
    state.recent_digests = [pair for pair in digests if pair[0]["number"] >= first]


def revise(draft: Draft, log: WindowSource, open_windows: OpenWindows) -> list[WindowRecord]:
    """Take in late and corrected labels, and report rows that have changed in any other way.

    If windows that have been tested are among them, returns all such windows since the first.
    """
    state, full = draft.state, draft.settings.full_check
    records = {record.number: record for record in draft.ledger.windows_since(1)} if full else {}
    audited = [(Window(w.number, w.start, w.end), w.digest) for w in records.values()]
    audited = audited or [(Window.from_dict(w), digest) for w, digest in state.recent_digests]
    changed = log.changed(audited, full) if audited else []
    if not changed:
        open_windows.take_in([], [])
        return []
    draft.ledger.lock()
    waiting = open_windows.waiting
    is_open = [w for w in changed if w.number in waiting or w.number > open_windows.last_final]
    if (tested := [w.number for w in is_open if w.number not in waiting]) and not full:
        first = max(min(*tested, state.last_window - _FEWEST_WATCHED + 1), 1)
        records = {record.number: record for record in draft.ledger.windows_since(first)}
    before = {w.number: waiting.get(w.number) or _counts_of(records[w.number]) for w in is_open}
    recounted = recount(draft, log, list(before.values()))
    taken = {n: each for n, each in recounted.items() if _has_same_rows(before[n], each)}
    # A source of labels that is down, or was cleared out, must not wipe what is known.
    lost = [number for number, each in taken.items() if _has_lost_labels(before[number], each)]
    taken = {number: each for number, each in taken.items() if number not in lost}
    if recent := [number for number in lost if number > state.last_window - _FEWEST_WATCHED]:
        warn(messages.labels_gone(recent))
    revised = []
    for number in (number for number in taken if number not in waiting):
        counted = taken[number]
        open_windows.note_arrivals(number, counted.labelled - before[number].labelled)
        records[number] = judge.revise(
            draft, records[number], counted, open_windows.estimate(counted)
        )
        revised.append(records[number])
    open_windows.take_in([each for number, each in taken.items() if number in waiting], revised)
    if taken:
        log_watch.watch_late_labels(draft, log, list(taken.values()))
    _report_others(draft, [w.number for w in changed if w.number not in {*taken, *lost}])
    state.recent_digests = [
        (window, taken[window["number"]].digest if window["number"] in taken else digest)
        for window, digest in state.recent_digests
    ]
    if taken and state.position is not None:
        state.position = log.restamped(state.position)
    return [record for n, record in records.items() if revised and n not in waiting]


def recount(
    draft: Draft, log: WindowSource, windows: Sequence[WindowCounts]
) -> dict[int, WindowCounts]:
    """Each window again, under the rules that counted it before."""
    by_default, recounted = defaultdict(list), {}
    for counted in windows:
        by_default[counted.default or next(iter(counted.by_rule))].append(counted.window)
    for rule_id, own in by_default.items():
        for counted in log.count(own, draft.audit_of(rule_id).rule, draft.rule):
            recounted[counted.window.number] = replace(counted, default=rule_id)
    return dict(sorted(recounted.items()))


def _counts_of(record: WindowRecord) -> WindowCounts:
    by_rule = {part.verdict.audit.rule.rule_id: part.verdict.counts for part in record.parts}
    # Rows that log no rule went to the champion of the day, which was the latest of them.
    champion = max(record.parts, key=lambda part: part.version).verdict.audit.rule.rule_id
    return WindowCounts(Window(record.number, record.start, record.end), by_rule, default=champion)


def _has_same_rows(before: WindowCounts, after: WindowCounts) -> bool:
    """Rows that were deleted or rewritten must not replace those that were audited.

    A window that lacks labels may gain rows along with them, and an unknown label takes its row.
    """
    if _views(before.by_rule) == _views(after.by_rule):
        return True
    if before.by_rule.keys() != after.by_rule.keys():
        return False
    unknown = sum(after.unknown_labels.values())
    has_gained = before.is_open and after.labelled > before.labelled
    return bool(has_gained or unknown) and after.rows + unknown >= before.rows


def _has_lost_labels(before: WindowCounts, after: WindowCounts) -> bool:
    return 2 * (after.labelled + sum(after.unknown_labels.values())) < before.labelled


def _views(by_rule: Mapping[str, Counts]) -> dict[str, list[int]]:
    return {
        rule_id: np.sum(own.views, axis=0).tolist() for rule_id, own in by_rule.items() if own.rows
    }


def _report_others(draft: Draft, changed: list[int]) -> None:
    """Each once, or with ``full_check`` every time. That old rows are deleted is no news."""
    state = draft.state
    watched = {window["number"] for window, _ in state.recent_digests}
    state.recent_digests = [p for p in state.recent_digests if p[0]["number"] not in changed]
    if not draft.settings.full_check:
        changed = [number for number in changed if number > state.last_window - _FEWEST_WATCHED]
    if watched.intersection(changed):
        draft.add_event("changed_rows", messages.changed_rows(changed), {"windows": changed})
    elif changed:
        warn(messages.changed_rows(changed))
