"""Frames, Parquet and Arrow files: sources whose columns have types."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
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
                yield [_plain(batch.column(name), batch.field(name)) for name in names]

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
            yield list(map(_plain, batch.columns, batch.schema))


class PandasTable(Reader):
    origin = "the data frame"

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._index: list[Any] = [n for n in frame.index.names if n and n not in frame.columns]
        self.names = [str(name) for name in [*frame.columns, *self._index]]

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        table = pa.table([to_arrow(self._column(name)) for name in names], names=list(names))
        return ArrowTable(table, self.origin).batches(names)

    def array(self, name: str) -> pa.Array:
        column = to_arrow(self._column(name))
        return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column

    def _column(self, name: str) -> Any:
        at = self.names.index(name) - self.frame.shape[1]
        return (
            self.frame.iloc[:, at] if at < 0 else self.frame.index.get_level_values(self._index[at])
        )


def to_arrow(column: Any) -> pa.Array:
    """A pandas column. A period becomes its start, and a bin its text."""
    kind = column.dtype
    if isinstance(kind, pd.SparseDtype):
        return to_arrow(pd.Series(np.asarray(column)))
    if isinstance(kind, pd.CategoricalDtype) and _is_pandas_only(kind.categories.dtype):
        codes = pd.Categorical(column).codes
        return to_arrow(kind.categories).take(pa.array(codes, mask=codes < 0))
    if isinstance(kind, pd.PeriodDtype):
        return pa.array(pd.PeriodIndex(column).to_timestamp(), from_pandas=True)
    if isinstance(kind, pd.IntervalDtype):
        return _as_strings(column)
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Mixed objects, such as 1 and "1", have only their text in common.
        return _as_strings(column)


def _as_strings(column: Any) -> pa.Array:
    texts = [None if gap else str(v) for v, gap in zip(column, pd.isna(column), strict=True)]
    return pa.array(texts, pa.string())


def _is_pandas_only(kind: Any) -> bool:
    return isinstance(kind, pd.PeriodDtype | pd.IntervalDtype)


def is_from_pandas(field: pa.Field) -> bool:
    """Whether the column holds pandas' periods or bins, whose stored numbers mean nothing alone."""
    return _extension(field)[0] in ("pandas.period", "pandas.interval")


def _extension(field: pa.Field) -> tuple[str, bytes]:
    """The name and parameters of the column's extension type, whether or not Arrow knows it."""
    if isinstance(field.type, pa.ExtensionType):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    stated = field.metadata or {}
    name = stated.get(b"ARROW:extension:name", b"").decode()
    return name, stated.get(b"ARROW:extension:metadata", b"")


def _plain(column: pa.Array, field: pa.Field) -> pa.Array:
    if not is_from_pandas(field):
        return column
    name, parameters = _extension(field)
    stored, stated = getattr(column, "storage", column), json.loads(parameters)
    if name == "pandas.period":
        ordinals = stored.fill_null(pd.NaT.value).to_numpy()
        return to_arrow(pd.PeriodIndex.from_ordinals(ordinals, freq=stated["freq"]))
    left, right = (side.to_pandas() for side in stored.flatten())
    return to_arrow(pd.IntervalIndex.from_arrays(left, right, stated["closed"]))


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
