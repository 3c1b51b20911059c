"""For a log that is one frame or file: how it continues the one that was audited last.

It may have grown, have dropped its oldest rows, or be the next batch. Hashes of a few rows tell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.data.backends.files import short_hash

Hashes = NDArray[np.uint32]

_RUN = 50  # so many equal rows in a row are no chance, even if scores take few values
_ROWS_AT_EACH_END = 1_000
_SAMPLE = 32
_LABELS = 200
_EARLIER_BATCHES = 16
_ODD_FACTOR = np.uint64(0x9E3779B97F4A7C15)


class Sequel(NamedTuple):
    """``dropped`` rows have gone from the start of the ``same`` log; below 0, they are back."""

    kind: Literal["same", "next batch", "altered"]
    dropped: int = 0


@dataclass(frozen=True)
class Landmarks:
    """``scores`` and ``labels`` fetch those columns of the rows from a start to a stop."""

    origin: str
    rows: int
    columns: Sequence[str]
    scores: Callable[[int, int], pd.DataFrame]
    labels: Callable[[int, int], pd.DataFrame]

    def to_store(self, before: Json) -> Json:
        middle = min(self.rows, _ROWS_AT_EACH_END)
        last = self._hashes(max(middle, self.rows - _ROWS_AT_EACH_END), self.rows)
        ends = np.concatenate([self._hashes(0, middle), last])
        values, counts = np.unique(ends, return_counts=True)
        heads = [*before.get("heads", []), short_hash(ends[:_RUN].tolist())]
        return {
            "columns": short_hash(list(self.columns)),
            "rows": self.rows,
            "heads": list(dict.fromkeys(reversed(heads)))[:_EARLIER_BATCHES][::-1],
            "tail": [short_hash(ends[-_RUN:].tolist()), int(ends[-_RUN:].sum(dtype=np.uint64))],
            "sample": values[counts == 1][:_SAMPLE].tolist(),
            "ties": float((counts * (counts - 1)).sum() / max(len(ends) * (len(ends) - 1), 1)),
            "labels": self._label_hash(),
        }

    def sequel_to(self, stored: Json) -> Sequel:
        if stored["columns"] != short_hash(list(self.columns)):
            return Sequel("same")  # read in another way, which leaves nothing to compare
        run = min(_RUN, stored["rows"])
        head = short_hash(self._hashes(0, run).tolist())
        if head == stored["heads"][-1]:
            return Sequel("same")
        hashes = self._hashes(0, self.rows)
        if (end := _end_of_run(hashes, run, *stored["tail"])) is not None:
            return Sequel("same", stored["rows"] - end)
        if stored["labels"] and stored["labels"] == self._label_hash():
            return Sequel("altered")  # as when the same rows were scored again
        found = int(np.isin(stored["sample"], hashes).sum())
        by_chance = -np.expm1(-self.rows * stored["ties"]) * len(stored["sample"])
        # Some cases may really recur. A small part of the last table holds few of its sample.
        too_many = by_chance + np.clip(_SAMPLE / 2 * self.rows / stored["rows"], 3, _SAMPLE / 4)
        if head in stored["heads"] or found >= too_many:
            raise InputError(
                f"Rows of {self.origin} were audited before, but not in this order, so it is "
                "unclear which are new. Give only new rows, or the whole log in order of arrival."
            )
        return Sequel("next batch")

    def _hashes(self, start: int, stop: int) -> Hashes:
        return _row_hashes(self.scores(start, stop)) if stop > start else np.empty(0, np.uint32)

    def _label_hash(self) -> str | None:
        """None if the labels vary too little to tell one log from another."""
        hashes = _row_hashes(self.labels(0, _LABELS))
        return short_hash(hashes.tolist()) if (hashes[1:] != hashes[:-1]).sum() >= 20 else None


def _row_hashes(rows: pd.DataFrame) -> Hashes:
    """Alike for 1 and 1.0, which one gap in a longer log turns into each other."""
    hashes = np.zeros(len(rows), np.uint64)
    for _, column in rows.items():
        if column.dtype.kind in "iufb":
            values = column.to_numpy(np.float64, na_value=np.nan)
        else:
            cells = zip(column.tolist(), column.isna().tolist(), strict=True)
            values = np.array(["" if is_gap else str(cell) for cell, is_gap in cells], object)
        hashes = hashes * _ODD_FACTOR + pd.util.hash_array(values, categorize=False)
    return np.asarray(hashes >> np.uint64(32), np.uint32)


def _end_of_run(hashes: Hashes, length: int, content: str, total: int) -> int | None:
    """Where the first such run of rows ends. Its sum finds it, and its hash confirms it."""
    sums = np.concatenate([np.zeros(1, np.uint64), hashes.cumsum(dtype=np.uint64)])
    for start in np.flatnonzero(sums[length:] - sums[:-length] == total).tolist():
        if short_hash(hashes[start : start + length].tolist()) == content:
            return int(start + length)
    return None
