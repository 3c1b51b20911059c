"""A history as a backtest reads it: the reference rows, and the windows that follow."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.segments import count_segments
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.data.limits import MOST_SEGMENT_VALUES
from conformal_monitor.data.parsing.values import as_name

if TYPE_CHECKING:
    from conformal_monitor.data.log import Log

_BATCH = 250


class RowStream:
    """Rows in memory, in whole windows of ``size`` from row ``start`` on."""

    def __init__(
        self, rows: Sample, start: int, size: int, segments: pd.DataFrame | None = None
    ) -> None:
        self._rows, self._start, self._size = rows, start, size
        self._segments = None if segments is None else segments.apply(_spelled_as_in_audits)
        firsts = range(start, len(rows) - size + 1, size)
        self.windows: Sequence[Window] = [
            Window(number, first, first + size) for number, first in enumerate(firsts, 1)
        ]

    def count(self, window: Window, rule: Rule) -> WindowCounts:
        span = slice(int(window.start), int(window.end))
        values, codes = self._rows.values[span], self._rows.codes[span]
        segments = {}
        if self._segments is not None:
            segments[rule.rule_id] = count_segments(rule, values, codes, self._segments.iloc[span])
        return WindowCounts(window, {rule.rule_id: rule.binning.count(values, codes)}, segments)

    def sample(self, first: int, last: int) -> Sample:
        return self._rows.take(self._start + np.arange((first - 1) * self._size, last * self._size))


class TimeStream:
    """A log's time windows, numbered as the log numbers them, counted a batch ahead."""

    def __init__(self, log: "Log", windows: Sequence[Window]) -> None:
        self._log, self.windows = log, windows
        self._counted: dict[tuple[int, str], WindowCounts] = {}

    def count(self, window: Window, rule: Rule) -> WindowCounts:
        if (window.number, rule.rule_id) not in self._counted:
            at = window.number - self.windows[0].number
            # Rule ids in the log belong to the real past, so every row goes to the replayed rule.
            batch = self._log.count(self.windows[at : at + _BATCH], rule, lambda _: None)
            self._counted = {(each.window.number, rule.rule_id): each for each in batch}
        return self._counted[window.number, rule.rule_id]

    def sample(self, first: int, last: int) -> Sample:
        rows = self._log.rows(first, last)
        return Sample.of(rows.proba, rows.labels, rows.classes)


def _spelled_as_in_audits(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """A segment's name seeds its random numbers, so another spelling gives other evidence."""
    positions, found = pd.factorize(column)
    if len(found) > MOST_SEGMENT_VALUES:
        raise InputError(
            f"The segment column {column.name!r} has {len(found):,} values, and the limit is "
            f"{MOST_SEGMENT_VALUES:,}. Group them into fewer."
        )
    names = as_name(pa.array([str(value) for value in found], pa.string())).to_pylist()
    return pd.Series(np.array([*names, None], dtype=object)[positions], dtype=object)
