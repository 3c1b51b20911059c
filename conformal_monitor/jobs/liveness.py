"""Noticing that rows or labels have stopped arriving, and that they are back."""

from datetime import UTC, datetime, timedelta

from conformal_monitor.data.log import WindowCounts
from conformal_monitor.jobs.session import Session

# With this many labels due and none seen, chance is no explanation.
_LABELS_MISSED = 20


def watch_labels(session: Session, counted: WindowCounts) -> None:
    """From the windows alone, so it needs no clock and no option."""
    state = session.state
    rows = sum(counts.rows for counts in counted.by_rule.values())
    labelled = sum(counts.labelled for counts in counted.by_rule.values())
    if labelled:
        state.labelled_share, state.unlabelled_rows = labelled / rows, 0
        _heard(session, "window labels", "Windows have labels again.")
        return
    state.unlabelled_rows += rows
    if state.unlabelled_rows * state.labelled_share >= _LABELS_MISSED:
        _missed(
            session,
            "window labels",
            f"The last {state.unlabelled_rows:,} audited rows have no label, so nothing is being "
            "checked. Look at the source of the labels, or raise label_delay.",
        )


def watch_clock(session: Session) -> None:
    """With ``stale_after``: the only part of an audit that depends on when it runs."""
    state, limit = session.state, session.settings.stale_after
    if limit is None:
        return
    now = datetime.now(UTC)
    rows, newest_row, newest_label = session.log.newest()
    if newest_row is None:
        if state.rows_seen is None or state.rows_seen[0] != (rows or 0):
            state.rows_seen = (rows or 0, now.isoformat(timespec="seconds"))
        newest_row = state.rows_seen[1]
    if _is_late(session, "rows", newest_row, now - limit) or newest_label is None:
        return
    _is_late(session, "labels", newest_label, now - limit - _label_delay(session))


def _label_delay(session: Session) -> timedelta:
    delay = session.settings.label_delay
    return delay if isinstance(delay, timedelta) else timedelta()


def _is_late(session: Session, what: str, newest: str, due: datetime) -> bool:
    seen = datetime.fromisoformat(newest)
    if seen >= due:
        _heard(session, what, f"New {what} are arriving again.")
        return False
    _missed(
        session,
        what,
        f"There are no {what} newer than {seen:%Y-%m-%d %H:%M} UTC, so nothing is being checked. "
        "Look at the job that writes them.",
    )
    return True


def _missed(session: Session, what: str, message: str) -> None:
    if what not in session.state.silent:
        session.state.silent.append(what)
        session.tell("no_data", message, alert=True)


def _heard(session: Session, what: str, message: str) -> None:
    if what in session.state.silent:
        session.state.silent.remove(what)
        session.tell("data_resumed", message, alert=True)
