"""Rows with a time far ahead of the log's, such as a mistyped date.

A window ends when the log has a later row, and is audited only once. So a few rows behind a long
gap end no window until more follow them.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from conformal_monitor.core.inputs import Ints
from conformal_monitor.data.backends.base import Engine, Relation
from conformal_monitor.data.parsing.times import DAY

_NEWEST_ROWS = 2_000
_GAP_IN_WINDOWS = 3


class Strays(NamedTuple):
    """``rows`` rows lie at or after the time ``first``."""

    rows: int
    first: int


def find_strays(
    engine: Engine, rows: Relation, start: int, newest: int, length: int | None, usual: int
) -> Strays | None:
    """Among the rows from ``start`` to ``newest``.

    ``length`` is a window's, in microseconds, if it has one. ``usual`` is the number of rows in a
    window, as far as earlier runs tell.
    """
    shortest_gap = _GAP_IN_WINDOWS * (length or DAY)
    if newest - start < shortest_gap:
        return None

    def between(low: int) -> str:
        span = f"t >= {rows.clock.at(low)} AND t < {rows.clock.at(newest + 1)}"
        return f"FROM ({rows.sql}) r WHERE {span}"

    enough = _NEWEST_ROWS // 10
    latest = f"SELECT t {between(newest - shortest_gap + 1)} LIMIT {enough}"
    if engine.fetch(f"SELECT COUNT(*) AS n FROM ({latest}) latest")["n"].iloc[0] == enough:
        return None
    found = engine.fetch(
        f"SELECT t FROM (SELECT t, ROW_NUMBER() OVER (ORDER BY t DESC) AS nth {between(start)}) r "
        f"WHERE nth <= {_NEWEST_ROWS} ORDER BY t"
    )["t"]
    if found.empty:
        return None
    times = _micros(found, rows.clock.unit)
    # The first gap is the one since the last audited window, if all rows since then are here.
    lead = rows.clock.read(found.iloc[0]) - start if len(found) < _NEWEST_ROWS else 0
    gaps = np.diff(times, prepend=times[0] - lead)
    for at in np.flatnonzero(gaps >= shortest_gap).tolist():
        if length is None and gaps[at] < _GAP_IN_WINDOWS * gaps[:at].max(initial=0):
            continue
        size = max(usual, _fullest_window(times[:at], length))
        if (ahead := len(times) - at) <= min(size / 5, max(size / 10, 3)):
            return Strays(ahead, rows.clock.read(found.iloc[at]))
    return None


def _micros(column: "pd.Series[int]", unit: int) -> Ints:
    """On the column's own clock, which will do for the gaps between its times."""
    if pd.api.types.infer_dtype(column) in ("integer", "floating", "decimal"):
        return np.asarray(column, np.int64) * unit
    return np.asarray(pd.to_datetime(column, utc=True).dt.as_unit("us").astype("int64"))


def _fullest_window(times: Ints, length: int | None) -> int:
    if length is None or not len(times):
        return 0
    return int(np.unique(times // length, return_counts=True)[1].max())
