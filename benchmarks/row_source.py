"""A log that is an array, so that simulations of the loop pay for no SQL."""

import numpy as np

from conformal_monitor.core.windows import Window, WindowCounts


class RowSource:
    """The rows of a ``Sample`` from ``start`` on, in whole windows of ``size``."""

    def __init__(self, rows, start, size):
        self._rows, self._start, self._size = rows, start, size

    def closed_windows(self):
        firsts = range(self._start, len(self._rows) - self._size + 1, self._size)
        return [Window(number, at, at + self._size) for number, at in enumerate(firsts, 1)]

    def ended_windows(self):
        return []

    def count(self, windows, default, rules):
        spans = [slice(window.start, window.end) for window in windows]
        counts = [default.binning.count(self._rows.values[s], self._rows.codes[s]) for s in spans]
        return [WindowCounts(w, {default.rule_id: c}) for w, c in zip(windows, counts, strict=True)]

    def sample(self, first, last, rule, limit, seed, rule_ids):
        return self._rows.take(self._start + np.arange((first - 1) * self._size, last * self._size))

    def position_after(self, window):
        return {}
