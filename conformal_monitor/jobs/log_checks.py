"""Checks that the log is read the right way round, and that audited rows stay as they were."""

from collections.abc import Sequence

from conformal_monitor.core.errors import warn
from conformal_monitor.core.inputs import encode_labels, listing, refuse_reversed
from conformal_monitor.core.windows import Window
from conformal_monitor.data.log import WindowCounts
from conformal_monitor.jobs.session import Session
from conformal_monitor.tracking.ledger.reader import read_since

_LOOK_BACK_WINDOWS = 12
_ROWS_TO_TELL_DIRECTION = 200


def remember(session: Session, counted: WindowCounts) -> None:
    state = session.state
    state.position = session.log.position_after(counted.window)
    digests = [*state.recent_digests, (counted.window.to_dict(), counted.digest)]
    state.recent_digests = digests[-_LOOK_BACK_WINDOWS:]


def look_for_changes(session: Session) -> None:
    """Report each changed window once, or with ``full_check`` all of them every time."""
    state, full = session.state, session.settings.full_check
    if full:
        records = read_since(session.journal, 1)[1]
        audited = [(Window(w.number, w.start, w.end), w.digest) for w in records]
    else:
        audited = [(Window.from_dict(window), digest) for window, digest in state.recent_digests]
    changed = [window.number for window in session.log.changed(audited, full)] if audited else []
    if not changed:
        return
    message = (
        f"Rows of window {listing(changed)} changed after they were audited. They are not counted "
        "again. If labels come late, raise label_delay; if this is a new file, name it together "
        "with the earlier ones, by a folder or a glob."
    )
    unreported = [pair for pair in state.recent_digests if pair[0]["number"] not in changed]
    if len(unreported) < len(state.recent_digests):
        state.recent_digests = unreported
        session.tell("changed_rows", message, {"windows": changed})
    else:
        warn(message)


def check_direction(session: Session, batch: Sequence[WindowCounts]) -> None:
    """A probability column that is new to the ledger must not be the other class's.

    Later on, reversed scores are a change in the world, and the monitor's business.
    """
    settings = session.settings
    classes = session.baselines.audit(session.champion).rule.classes
    columns = repr([settings.probability, settings.positive])
    if not settings.probability or len(classes) > 2 or columns == session.state.checked_columns:
        return
    labelled, last = 0, batch[0].window
    for counted in batch:
        if labelled < _ROWS_TO_TELL_DIRECTION:
            labelled += sum(counts.labelled for counts in counted.by_rule.values())
            last = counted.window
    if not labelled:
        return
    rows = session.log.rows(batch[0].window.number, last.number, limit=5_000)
    if rows.proba is not None:
        refuse_reversed(rows.proba[:, 1], encode_labels(rows.labels, classes, len(rows)), classes)
    session.state.checked_columns = columns
