"""Which rows belong together: those of a window, a day, or a stretch of the log."""

from datetime import timedelta

import numpy as np
import pandas as pd

from conformal_monitor.core.groups import DAY, Span, even_groups
from conformal_monitor.core.inputs import Ints
from conformal_monitor.data.backends.base import Clock
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.windows import Length

_ENOUGH_WINDOWS = 8
_STRETCHES = 20
_MONDAY = pd.Timestamp("1900-01-01")


def group_rows(rows: pd.DataFrame, clock: Clock, settings: Settings) -> tuple[Ints | None, Span]:
    """The group of each fetched row, rising with time, and the length of a group.

    Groups are the audit's windows if the rows span enough of them, and else days, hours or
    stretches of rows, whichever is the first to give more than one.
    """
    if settings.unit == "row" or rows.empty:
        return None, None
    if "t" in rows and rows["t"].notna().any():
        elapsed = _wall_times(rows["t"], clock, settings.timezone) - _MONDAY
        choices = [(DAY, 1.5), (timedelta(hours=1), 1.5)]
        if settings.every:
            window = timedelta(seconds=Length.parse(settings.every).seconds)
            choices.insert(0, (window, _ENOUGH_WINDOWS if window > DAY else 1.5))
        for span, fewest in choices:
            groups: Ints = np.asarray((elapsed // span).fillna(0), np.int64)
            if even_groups(np.unique(groups, return_counts=True)[1]) >= fewest:
                return groups, span
    if settings.rows and "win" in rows and rows["win"].nunique() >= _ENOUGH_WINDOWS:
        return rows["win"].to_numpy(np.int64), settings.rows
    stretch = max(len(rows) // _STRETCHES, 1)
    if settings.rows and "win" not in rows and len(rows) >= _ENOUGH_WINDOWS * settings.rows:
        stretch = settings.rows
    return np.arange(len(rows)) // stretch, stretch


def _wall_times(
    column: "pd.Series[pd.Timestamp]", clock: Clock, zone: str
) -> "pd.Series[pd.Timestamp]":
    if pd.api.types.is_numeric_dtype(column):
        times = pd.to_datetime(column.astype("Int64") * clock.unit, unit="us", utc=True)
    else:
        times = pd.to_datetime(column, utc=True)
    return times.dt.tz_convert("UTC" if clock.wall else zone).dt.tz_localize(None)
