"""What goes wrong with the log rather than the model: stale servers, silence, strange labels."""

from collections.abc import Sequence
from datetime import UTC, datetime

from conformal_monitor.core.windows import WindowCounts
from conformal_monitor.loop import messages
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.interfaces import WindowSource

# With this many labels due and none seen, chance is no explanation.
_LABELS_MISSED = 20
_ROWS_TO_TELL_DIRECTION = 200
_MOST_UNKNOWN_CLASSES = 20
_WINDOWS_OF_LAG = 3  # by which servers may trail a rule that tracks


def watch_window(draft: Draft, log: WindowSource, counted: WindowCounts) -> None:
    """After a window's verdict: look at its rows, and move the log's position past it."""
    state = draft.state
    _watch_served_rules(draft, counted)
    _watch_unknown_classes(draft, counted)
    if 2 * state.latest.labelled < state.latest.rows:
        watch_unlabelled(draft, counted)
    _watch_labels(draft, state.latest.rows, state.latest.labelled)
    state.position = log.position_after(counted.window)


def watch_late_labels(draft: Draft, log: WindowSource, recounted: Sequence[WindowCounts]) -> None:
    """After labels have come for windows that were audited before."""
    check_direction(draft, log, recounted)
    for counted in recounted:
        _watch_unknown_classes(draft, counted)
    draft.state.unlabelled_rows = 0
    _resumed(draft, "window labels", messages.LABELS_RESUMED)


def watch_unlabelled(draft: Draft, counted: WindowCounts) -> None:
    """The early notice, from a window that has few labels or none yet."""
    champion, number = draft.champion, counted.window.number
    if number <= draft.state.last_watched_window:
        return
    draft.state.last_watched_window = number
    if (counts := counted.by_rule.get(champion.rule_id)) is None or not counts.rows:
        return
    if notice := draft.monitor(champion).watch_unlabelled(counts, number):
        draft.add_event("unlabelled", notice)


def watch_clock(draft: Draft, log: WindowSource) -> None:
    """With ``stale_after``: the only part of an audit that depends on when it runs."""
    state, limit = draft.state, draft.settings.stale_after
    if limit is None:
        return
    now = datetime.now(UTC)
    rows, newest_row, newest_label = log.newest()
    if newest_row is None:
        if state.rows_seen is None or state.rows_seen[0] != (rows or 0):
            state.rows_seen = (rows or 0, now.isoformat(timespec="seconds"))
        newest_row = state.rows_seen[1]
    if not _is_late(draft, "rows", newest_row, now - limit) and newest_label is not None:
        _is_late(draft, "labels", newest_label, now - limit - draft.settings.delay_time)


def check_direction(draft: Draft, log: WindowSource, batch: Sequence[WindowCounts]) -> None:
    """A probability column that is new to the ledger must not be the other class's.

    Later on, reversed scores are a change in the world, and the monitor's business.
    """
    settings, binary = draft.settings, len(draft.audit().rule.classes) == 2
    columns = repr([settings.probability, settings.positive])
    if not (settings.probability and binary) or columns == draft.state.checked_columns:
        return
    labelled, last = 0, batch[0].window
    for counted in batch:
        if labelled < _ROWS_TO_TELL_DIRECTION:
            labelled += sum(counts.labelled for counts in counted.by_rule.values())
            last = counted.window
    if labelled:
        log.check_direction(batch[0].window.number, last.number)
        draft.state.checked_columns = columns


def _watch_served_rules(draft: Draft, counted: WindowCounts) -> None:
    champion, logged, challenger = draft.champion, counted.logged_rules, draft.state.challenger
    is_tracked = champion.tracked_since is not None
    current = {champion.rule_id}
    if is_tracked:
        since = counted.window.number - _WINDOWS_OF_LAG
        recent = [b.number - 1 for b in draft.state.baselines if b.first_window > since]
        current |= {b.rule_id for b in draft.state.baselines if b.number in recent}
    stale = {
        baseline.version: logged[baseline.rule_id]
        for baseline in draft.state.baselines
        if logged.get(baseline.rule_id)
        and baseline.rule_id not in current
        and baseline.version != (challenger and challenger.version)
    }
    rows, total, window = sum(stale.values()), sum(logged.values()), counted.window.number
    if is_tracked and total and not rows:
        champion.stale_rule_announced = False
    # A few old rows in the first window are only a rollout under way.
    is_late = 2 * rows > total or window > champion.watched_since
    if rows and is_late and not champion.stale_rule_announced:
        champion.stale_rule_announced = True
        message = messages.stale_rule(stale, total, window, champion.version)
        draft.add_event("stale_rule", message, alert=True)


def _watch_unknown_classes(draft: Draft, counted: WindowCounts) -> None:
    """Each is announced once. Past a few, one more name would tell nobody anything."""
    known = draft.state.unknown_classes
    new = {label: rows for label, rows in counted.unknown_labels.items() if label not in known}
    if new and len(known) < _MOST_UNKNOWN_CLASSES:
        draft.add_event("unknown_class", messages.unknown_classes(new), {"labels": new}, alert=True)
        known |= dict.fromkeys(new, 0)
    known |= {label: draft.state.last_window for label in counted.unknown_labels if label in known}


def _watch_labels(draft: Draft, rows: int, labelled: int) -> None:
    """From the windows alone, so it needs no clock and no option."""
    state = draft.state
    if labelled:
        state.labelled_share, state.unlabelled_rows = labelled / rows, 0
        _resumed(draft, "window labels", messages.LABELS_RESUMED)
        return
    state.unlabelled_rows += rows
    late = state.labels
    if late.are_late and state.last_window <= late.last_arrival + 2 * late.longest_pause:
        return  # a new window has none as a rule
    if state.unlabelled_rows * state.labelled_share >= _LABELS_MISSED:
        _stopped(draft, "window labels", messages.labels_stopped(state.unlabelled_rows))


def _is_late(draft: Draft, what: str, newest: str, due: datetime) -> bool:
    seen = datetime.fromisoformat(newest)
    if seen >= due:
        _resumed(draft, what, messages.arriving_again(what))
    else:
        _stopped(draft, what, messages.nothing_newer(what, seen))
    return seen < due


def _stopped(draft: Draft, what: str, message: str) -> None:
    if what not in draft.state.silent:
        draft.state.silent[what] = message
        draft.add_event("no_data", message, alert=True)


def _resumed(draft: Draft, what: str, message: str) -> None:
    if draft.state.silent.pop(what, None) is not None:
        draft.add_event("data_resumed", message, alert=True)
