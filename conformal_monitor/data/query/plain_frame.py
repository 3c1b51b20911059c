"""A pandas frame of numbers and labels alone, which NumPy counts before DuckDB has its copy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.data.backends.files import short_hash
from conformal_monitor.data.backends.local import LocalSource
from conformal_monitor.data.query.columns import Fields, ScoreColumns
from conformal_monitor.data.query.counting import DIGEST_STEPS
from conformal_monitor.data.query.label_join import LabelJoin, codes_of
from conformal_monitor.data.rows import Rows, labels_of

_CELLS_AT_ONCE = 2**17  # which stay in the processor's cache


@dataclass(frozen=True)
class PlainFrame:
    """The rows of some windows of rows, of which every one has a known label."""

    windows: Sequence[Window]
    scores: ScoreColumns
    given: Floats  # a column for each of the scores' fields
    codes: Ints

    @classmethod
    def find(
        cls,
        join: LabelJoin,
        fields: Fields,
        scores: ScoreColumns | None,
        windows: Sequence[Window],
        positions: range | None,
    ) -> Self | None:
        """None if there is anything to tidy, join or explain. Then the engine counts."""
        log = join.sources.log
        if not (isinstance(log, LocalSource) and scores and positions and not scores.items):
            return None
        if set(fields) != {"y", *scores.fields}:
            return None
        names = [fields[alias].name for alias in ("y", *scores.fields)]
        rows = log.frame_slice(positions, names)
        if rows is None or rows.dtypes.iloc[0].kind not in "iubfO":
            return None
        if not all(kind in (np.float32, np.float64) for kind in rows.dtypes.iloc[1:]):
            return None
        labels = rows.iloc[:, 0]
        if labels.dtype == object and pd.api.types.infer_dtype(labels) != "string":
            return None
        codes = codes_of(labels.to_frame("y"), join.reader)
        if codes.min() < 0:
            return None
        return cls(windows, scores, rows.iloc[:, 1:].to_numpy(np.float64), codes)

    def count(self, rule: Rule) -> list[WindowCounts] | None:
        """None if a row cannot be used: the engine can say where it is."""
        if rule.own_scores != (self.scores.kind == "score"):
            return None
        size = len(self.codes) // len(self.windows)
        try:
            return [self._count(w, rule, at * size, size) for at, w in enumerate(self.windows)]
        except InputError:
            return None

    def rows(self, rule: Rule) -> Rows:
        proba = rule.checked(self._values(slice(None)))
        return Rows(rule.classes, proba, labels_of(self.codes, rule.classes))

    def _count(self, window: Window, rule: Rule, start: int, size: int) -> WindowCounts:
        k = len(rule.classes)
        # The counts of many classes are large themselves, so they are made from more rows.
        step, stop = max(_CELLS_AT_ONCE // k, 20 * k), start + size
        parts, totals = [], np.zeros(k)
        for at in (slice(low, min(low + step, stop)) for low in range(start, stop, step)):
            parts.append(rule.binning.count(rule.checked(self._values(at)), self.codes[at]))
            totals += np.bincount(self.codes[at], np.floor(self.given[at, -1] * DIGEST_STEPS), k)
        counts = sum(parts[1:], parts[0])
        by_class = np.column_stack([np.arange(k), counts.cells.sum(axis=(1, 2)), totals])
        digest = short_hash(by_class[by_class[:, 1] > 0].tolist())
        return WindowCounts(window, {rule.rule_id: counts}, digest=digest)

    def _values(self, at: slice) -> Floats:
        return self.given[at] if self.scores.columns[1] else 1 - self.given[at]
