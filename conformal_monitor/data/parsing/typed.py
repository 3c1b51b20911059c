"""Frames, Parquet and Arrow files: sources whose columns have types."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.parsing.reader import BATCH_ROWS, Reader


class ParquetTable(Reader):
    def __init__(self, file: File) -> None:
        self.file, self.origin = file, file.shown
        with file.open() as raw:
            parquet = pq.ParquetFile(raw)
            self.schema, self.metadata = parquet.schema_arrow, parquet.metadata
        self.names = [name for name in self.schema.names if not name.startswith("__index_level_")]

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        with self.file.open() as raw:
            for batch in pq.ParquetFile(raw).iter_batches(BATCH_ROWS, columns=list(names)):
                yield [batch.column(name) for name in names]

    def extent(self, name: str) -> tuple[int, Any, Any] | None:
        """A column's number of values, its least and its greatest, if the footer has them."""
        at = [column.path for column in self.metadata.schema].index(name)
        groups = map(self.metadata.row_group, range(self.metadata.num_row_groups))
        known = [group.column(at).statistics for group in groups if group.num_rows]
        if not known or not all(s is not None and s.has_min_max for s in known):
            return None
        return (
            sum(s.num_values for s in known),
            min(s.min for s in known),
            max(s.max for s in known),
        )


class ArrowTable(Reader):
    def __init__(self, table: pa.Table, origin: str) -> None:
        self._table, self.origin, self.names = table, origin, table.column_names

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        for batch in self._table.select(names).to_batches(4 * BATCH_ROWS):
            yield batch.columns


class PandasTable(Reader):
    origin = "the data frame"

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._index: list[Any] = [n for n in frame.index.names if n and n not in frame.columns]
        self.names = [str(name) for name in [*frame.columns, *self._index]]

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        table = pa.table([to_arrow(self._column(name)) for name in names], names=list(names))
        return ArrowTable(table, self.origin).batches(names)

    def _column(self, name: str) -> Any:
        at = self.names.index(name) - self.frame.shape[1]
        return (
            self.frame.iloc[:, at] if at < 0 else self.frame.index.get_level_values(self._index[at])
        )


def to_arrow(column: Any) -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Mixed objects, such as 1 and "1", have only their text in common.
        gaps = pd.isna(column)
        return pa.array([None if gap else str(v) for v, gap in zip(column, gaps, strict=True)])


def frame_table(frame: Any) -> Reader:
    if isinstance(frame, Mapping):
        frame = pd.DataFrame(dict(frame))
    if isinstance(frame, pd.DataFrame):
        return PandasTable(frame)
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):
        frame = frame.collect()
    if hasattr(frame, "__arrow_c_stream__"):
        return ArrowTable(pa.table(frame), "the data frame")
    raise InputError(
        f"Cannot read data from a {type(frame).__name__}. Give a path, a database URL, or a "
        "pandas, Polars, Arrow or Spark frame with named columns."
    )
