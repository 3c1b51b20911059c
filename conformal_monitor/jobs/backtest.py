"""Replaying a labelled history through the monitor and the recalibrator, with no MLflow."""

from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.errors import InfeasibleError, InputError, warn
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.data.log import Log, open_log
from conformal_monitor.data.reference import read_reference
from conformal_monitor.jobs.backtest_replay import Stream, replay
from conformal_monitor.jobs.backtest_result import Backtest
from conformal_monitor.jobs.backtest_streams import RowStream, TimeStream
from conformal_monitor.planning.leave_one_out import leave_one_out_sample
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import settings_for

OnWindow = Callable[[WindowRecord], None] | None


def backtest(data: Any = None, *, config: str | Path | None = None, **options: Any) -> Backtest:
    """Show what monitoring and recalibration would have done on a labelled history.

    The first ``reference_rows`` rows are split, calibrated and audited as ``register`` does it,
    and the rest are judged in windows as ``audit`` does it. Nothing is stored.

    Parameters
    ----------
    data
        Probabilities and labels in time order: a path, a database URL or a frame.
    config
        A monitor.toml to take options from.
    **options
        Any key of monitor.toml, such as ``label="y", probability="p", reference_rows=2000,
        rows=500``.
    """
    settings = settings_for(None, config, options)
    result = run_backtest(settings, data=data)
    for notice in result.notices:
        warn(notice)
    return result


def run_backtest(settings: Settings, *, data: Any = None, on_window: OnWindow = None) -> Backtest:
    start = settings.reference_rows
    if start is None:
        raise InputError("Say how many of the first rows calibrate and audit: --reference-rows N.")
    if not (settings.rows or settings.every):
        raise InputError("Say what a window is: --rows N, or --time COLUMN with --every 1d.")
    columns = settings.segments if settings.rows else []
    read = read_reference(settings, data, None, columns or False)
    if read.proba is None:
        raise InputError("A backtest needs logged probabilities. Name them with --probability.")
    rows, notices = Sample.of(read.proba, read.labels, read.classes), list(read.notices)
    if settings.rows:
        segments = read.features[columns] if columns and read.features is not None else None
        stream = RowStream(rows, start, settings.rows, segments)
        if stream.windows and (left := (len(rows) - start) % settings.rows):
            notices.append(f"The last {left:,} rows fill no window, and were left out.")
        reference = rows.take(np.arange(min(start, len(rows))))
        return _run(reference, stream, len(rows), settings, notices, on_window)
    with open_log(settings, rows.classes, data) as log:
        windows = log.closed_windows()
        taken = _reference_windows(log, len(windows), start)
        timed = TimeStream(log, windows[taken:])
        reference = timed.sample(1, taken) if timed.windows else rows
        notices.append(f"Windows 1 to {taken} are the reference, with {len(reference):,} rows.")
        return _run(reference, timed, len(rows), settings, notices, on_window)


def _reference_windows(log: Log, closed: int, wanted: int) -> int:
    """The fewest first windows that hold the wanted rows."""
    return 1 + bisect_left(
        range(1, closed), True, key=lambda last: len(log.rows(1, last, limit=wanted)) >= wanted
    )


def _run(
    reference: Sample,
    stream: Stream,
    rows: int,
    settings: Settings,
    notices: list[str],
    on_window: OnWindow,
) -> Backtest:
    if not stream.windows:
        raise InputError(
            f"The history has {rows:,} labelled rows, which leaves no whole window after the "
            f"{settings.reference_rows:,} reference rows. Lower --reference-rows, or shorten the "
            "windows."
        )
    audit = _first_audit(reference, settings)
    frozen = history = replay(audit, stream, settings, on_window)
    if len(history.baselines) > 1:
        frozen = replay(audit, stream, settings.model_copy(update={"recalibrate": "never"}))
    return Backtest(history, frozen, tuple(notices))


def _first_audit(reference: Sample, settings: Settings) -> Audit:
    requests = settings.requests(reference.classes)
    try:
        if settings.leave_one_out:
            return leave_one_out_sample(reference, requests, settings.always_include, "suggested")
        parts = split_rows(reference.codes, settings.audit_share, settings.seed)
        calibration, held_out = map(reference.take, parts)
        rule = calibration.calibrate(requests, settings.always_include)
    except InfeasibleError as error:
        advice = f"{error} To add rows, raise --reference-rows (now {len(reference):,})."
        raise InfeasibleError(
            advice, error.n, error.rows_needed, error.nearest_alpha, error.label
        ) from None
    return rule.audit(held_out.values, held_out.labels)
