"""A frame or file that is not the whole log: audit it as the next batch, or say why not."""

from collections.abc import Mapping
from itertools import takewhile

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.windows import Window
from conformal_monitor.data.backends.files import short_hash
from conformal_monitor.data.backends.local import LocalSource
from conformal_monitor.data.parsing.times import instant, iso
from conformal_monitor.data.windows.cutter import Cutter

_WHOLE_LOG = "Give the whole log, or at least all rows since the last audited window"


def check_batch(cutter: Cutter) -> None:
    """Stop if these rows would leave the audit with nothing to check, and nothing to wait for."""
    log = cutter.log
    if not (isinstance(log, LocalSource) and log.is_one_table and cutter.done):
        return
    if "t" in cutter.fields:
        _check_in_time(cutter)
        return
    is_idle = cutter.last_closed() == cutter.done
    kind = log.sequel.kind if log.sequel else "same"
    if kind == "altered" and is_idle:
        raise InputError(
            f"The first rows of {log.origin} are not as they were audited, and no new window "
            "follows them. A window is audited only once: put new rows after the audited ones, "
            "or try other scores for the same rows with a backtest."
        )
    if kind == "next batch" and is_idle and log.may_grow:  # as a log does after its rotation
        cutter.notice(
            f"The rows of {log.origin} are new, but too few to close a window. They are audited "
            "once the file has more; if it is replaced first, they are not."
        )
    elif kind == "next batch" and is_idle:
        raise InputError(
            f"The rows of {log.origin} are new, but too few to close a window, and rows are not "
            f"kept from one audit to the next. {_WHOLE_LOG}."
        )
    elif kind == "next batch":
        cutter.notice(
            f"None of the rows of {log.origin} was audited before, so they count as the next "
            "batch. A recalibration can use only the rows that it is given."
        )
    if log.left_waiting:
        cutter.notice(
            f"{log.left_waiting:,} rows of the last batch were still waiting for their window, "
            f"and are not counted. {_WHOLE_LOG}."
        )


def left_behind(cutter: Cutter, digests: Mapping[Window, str]) -> list[Window]:
    """The audited windows that have not changed, but lie wholly or partly before this batch."""
    log, windows = cutter.log, list(digests)
    if not (isinstance(log, LocalSource) and log.is_one_table):
        return []
    gone = list(takewhile(lambda window: digests[window] == short_hash([]), windows))
    if len(gone) == len(windows) and "t" in cutter.fields and cutter.times is None:
        return []  # it is no later batch either
    is_cut = gone or (log.sequel is not None and log.sequel.dropped > 0)
    return windows[: len(gone) + 1] if is_cut else []


def _check_in_time(cutter: Cutter) -> None:
    origin, times = cutter.log.origin, cutter.times
    waited = cutter.position.get("newest")
    if waited is None or waited < (key := cutter.position["key"]):
        return
    if times is None:
        raise InputError(
            f"All rows of {origin} lie before {iso(key)}, up to which the log is audited. "
            f"{_WHOLE_LOG}. To judge earlier rows, use a backtest."
        )
    if times.first <= waited or (waited == key and cutter.settings.rows):
        return
    lost = f"The rows up to {iso(waited)} were waiting for their window, and are not in {origin}."
    closed = cutter.window(cutter.last_closed()).end
    if isinstance(closed, str) and times.first >= instant(closed, cutter.zone):
        raise InputError(
            f"{lost} Its own rows close no window either, so none would ever be checked. "
            f"{_WHOLE_LOG}, or say where each batch ends with --complete-until."
        )
    cutter.notice(f"{lost} They are not counted. {_WHOLE_LOG}.")
