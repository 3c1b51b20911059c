"""A backtest: the loop itself, run on a history, with its ledger and registry in memory."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InfeasibleError, InputError, notices_to
from conformal_monitor.core.history import History
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.data.log import Log, open_log
from conformal_monitor.data.reference import read_reference
from conformal_monitor.data.rows import Rows
from conformal_monitor.jobs.backtest_result import Backtest
from conformal_monitor.jobs.register_calibration import calibrate_and_audit
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.loop.delayed import DelayedLog, replay_with_delay
from conformal_monitor.loop.memory import replay
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.windows import Length

# Nobody is there to promote, and a history has no clock.
_UNATTENDED = {"promotion": "automatic", "stale_after": None, "full_check": False}


def run_backtest(settings: Settings, *, data: Any = None) -> Backtest:
    wanted = settings.reference_rows
    if wanted is None:
        raise InputError("Say how many of the first rows calibrate and audit: --reference-rows N.")
    if not (settings.rows or settings.every):
        raise InputError("Say what a window is: --rows N, or --time COLUMN with --every 1d.")
    if settings.label_time and not (settings.time or settings.every):
        raise InputError("To replay --label-time, name the column of prediction times: --time.")
    settings = settings.model_copy(update=_UNATTENDED | ({"since": None} if settings.rows else {}))
    rows = read_reference(settings, data, first=wanted)
    if rows.proba is None:
        raise InputError("A backtest needs logged probabilities. Name them with --probability.")
    notices = list(rows.notices)
    position = {"taken": rows.cases_read} if settings.rows else None
    with (
        notices_to(notices.append),
        open_log(settings, rows.classes, data, position=position) as log,
    ):
        log.ignore_logged_rules()
        windows = log.closed_windows()
        taken = 0 if settings.rows else _reference_windows(log, len(windows), wanted)
        if not windows[taken:]:
            raise InputError(
                f"The history has no whole window after the {wanted:,} labelled reference rows. "
                "Lower --reference-rows, or shorten the windows."
            )
        if not settings.rows:
            rows = log.rows(1, taken)
            notices.append(f"Windows 1 to {taken} are the reference, with {len(rows):,} rows.")
        elif left := (log.newest()[0] or 0) % settings.rows:
            notices.append(f"The last {left:,} rows fill no window, and were left out.")
        audit = _first_audit(rows, settings, notices)
        source: _AfterReference | DelayedLog = _AfterReference(log, windows[taken:])
        if settings.label_time or settings.label_delay:
            source = _delayed(log, windows[taken:], audit.rule, settings)
        frozen = history = _replay(audit, source, settings)
        if len(history.baselines) > 1:
            frozen = _replay(audit, source, settings.model_copy(update={"recalibrate": "never"}))
    return Backtest(history, frozen, tuple(dict.fromkeys(notices)))


class _AfterReference:
    """A log's windows after the reference."""

    def __init__(self, log: Log, windows: list[Window]) -> None:
        self._log, self.windows = log, windows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._log, name)

    def closed_windows(self) -> list[Window]:
        return self.windows


@dataclass
class _Delayed(DelayedLog):
    """The rows in memory lack those whose label is no class. ``unknown`` has them by window."""

    unknown: dict[int, dict[str, int]] = field(default_factory=dict)

    def count(
        self, windows: Sequence[Window], default: Rule, rules: Callable[[str], Rule | None]
    ) -> list[WindowCounts]:
        return [
            replace(each, unknown_labels=self.unknown.get(each.window.number, {}))
            for each in super().count(windows, default, rules)
        ]


def _delayed(log: Log, windows: list[Window], rule: Rule, settings: Settings) -> DelayedLog:
    logged = log.history(windows[0].number, windows[-1].number)
    if settings.every:
        delay = settings.delay_time.total_seconds() / Length.parse(settings.every).seconds
    elif settings.delay_rows:
        delay = settings.delay_rows / (settings.rows or 1)
    else:  # windows of rows with a delay in time: as many as it holds back at the end
        delay = len(log.ended_windows())
    rows = logged.rows, logged.windows, logged.lags
    # Counting also refuses labels that are only the known classes written in another way.
    counted = log.count(windows, rule, lambda _: None) if logged.has_unknown_labels else []
    unknown = {each.window.number: each.unknown_labels for each in counted}
    return _Delayed(windows, *rows, math.ceil(delay), logged.segments, unknown=unknown)


def _replay(audit: Audit, source: Any, settings: Settings) -> History:
    if isinstance(source, DelayedLog):
        history = replay_with_delay(audit, source, settings)
    else:
        history = replay(audit, source, settings, source.windows[0].number)
    # That the first rule serves the first window is no event of the history.
    return replace(history, events=history.events[1:])


def _reference_windows(log: Log, closed: int, wanted: int) -> int:
    """The fewest first windows that hold the wanted rows."""
    return 1 + bisect_left(
        range(1, closed), True, key=lambda last: len(log.rows(1, last, limit=wanted)) >= wanted
    )


def _first_audit(rows: Rows, settings: Settings, notices: list[str]) -> Audit:
    """As ``register`` would make it from these rows."""
    try:
        made = calibrate_and_audit(Labelled(rows.sample(), rows, None), None, settings)
    except InfeasibleError as error:
        advice = f"{error} To add rows, raise --reference-rows (now {len(rows):,})."
        raise InfeasibleError(
            advice, error.n, error.rows_needed, error.nearest_alpha, error.label
        ) from None
    notices += made.notices
    return made.audit
