"""Scanning files with DuckDB: tidy Parquet as it is, anything else from a tidy copy."""

import glob
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.data.backends.base import Clock, Engine, T
from conformal_monitor.data.backends.files import Extent, File, short_hash
from conformal_monitor.data.backends.staging import Staged, stage, tidied
from conformal_monitor.data.parsing.detect import open_table
from conformal_monitor.data.parsing.features import to_frame
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.parsing.times import TimeReader
from conformal_monitor.data.parsing.typed import (
    ArrowTable,
    PandasTable,
    ParquetTable,
    is_from_pandas,
)
from conformal_monitor.data.parsing.values import BadCellError, as_text, is_text
from conformal_monitor.data.query.columns import Field, Fields, find_column

MOST_TELLING_COLUMNS = 64  # by which a file's rows are recognised
_BATCH_ROWS = 50_000


class LocalEngine(Engine):
    has_histogram = True

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="conformal-monitor-")
        self._numbers = count()
        self._opened = ExitStack()

    @cached_property
    def _connection(self) -> duckdb.DuckDBPyConnection:
        spill = str(self.new_path())
        connection = duckdb.connect(
            config={"autoinstall_known_extensions": False, "temp_directory": spill}
        )
        self._opened.callback(connection.close)
        connection.execute("SET TimeZone = 'UTC'")
        # In Jupyter without ipywidgets the bar is off, and DuckDB refuses even to switch it off.
        bar = connection.execute("SELECT current_setting('enable_progress_bar')")
        if bar.fetchall()[0][0]:
            connection.execute("SET enable_progress_bar = false")
        connection.execute("SET parquet_metadata_cache = true")  # DuckDB 1 refuses it above
        # Local files gain nothing from being read ahead, and freed buffers would be held on to.
        connection.execute("SET allocator_bulk_deallocation_flush_threshold = '8MB'")
        if int(duckdb.__version__.partition(".")[0]) >= 2:
            connection.execute("SET read_ahead_depth = 0")
        return connection

    def new_path(self) -> Path:
        return Path(self._folder.name, str(next(self._numbers)))

    def quote(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def text(self, value: str) -> str:
        return "'" + value.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"

    def among(self, expression: str, values: Collection[str]) -> str:
        name = f"listed_{next(self._numbers)}"
        self._connection.register(name, pa.table({"item": pa.array(list(values), pa.string())}))
        return f"{expression} IN (SELECT item FROM {name})"

    def fetch(self, sql: str, limit: int | None = None) -> pd.DataFrame:
        try:
            result = self._connection.sql(sql if limit is None else f"{sql} LIMIT {limit}")
            frame = to_frame(result.to_arrow_table())
        except (duckdb.IOException, duckdb.InvalidInputException, OSError) as error:
            raise ConformalMonitorError(
                f"The data could not be read ({str(error).splitlines()[0]}). "
                "If a file was being replaced, run again."
            ) from error
        return frame

    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        batches = self._connection.sql(sql).to_arrow_reader(_BATCH_ROWS)
        yield summarise(map(to_frame, batches))

    def keep(self, sql: str) -> str:
        name = f"kept_{next(self._numbers)}"
        self._connection.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}")
        return f"SELECT * FROM {name}"

    def close(self) -> None:
        self._opened.close()
        self._folder.cleanup()


class Scan(NamedTuple):
    """``table`` is what to select ``expressions`` from; its files are in the order given."""

    table: str
    expressions: dict[str, str]
    clock: Clock
    in_place: bool = False


class Scanner:
    def __init__(self, engine: LocalEngine, reading: Reading, times: TimeReader) -> None:
        self._engine, self._reading, self.times = engine, reading, times
        self.tables: dict[str, Reader] = {}
        self.text_names: set[str] = set()
        self.whole_micros = False  # whether times must not be finer than microseconds
        self._staged: dict[tuple[str, str], Staged] = {}
        self._scans: dict[str, Scan] = {}

    def table(self, file: File) -> Reader:
        if file.path not in self.tables:
            self.tables[file.path] = open_table(file, self._reading)
        return self.tables[file.path]

    def rows(self, file: File, fields: Fields) -> int:
        table = self.table(file)
        if isinstance(table, ParquetTable):
            return int(table.metadata.num_rows)
        if isinstance(table, PandasTable):
            return len(table.frame)
        return self._stage(file, fields).rows

    def part(self, file: File, fields: Fields, aliases: Sequence[str], rows: range) -> pd.DataFrame:
        """Some columns of some rows, tidied, and their numbers as ``pos``."""
        if isinstance(table := self.table(file), PandasTable):
            numbers = pa.array(range(rows.start, min(rows.stop, len(table.frame))), pa.int64())
            columns = self._tidied_part(file, table, {a: fields[a] for a in aliases}, rows)
            return to_frame(pa.table([numbers, *columns], ["pos", *aliases]))
        scan = self.scan([file], fields)
        listed = ", ".join(["file_row_number AS pos", *(scan.expressions[a] for a in aliases)])
        return self._engine.fetch(
            f"SELECT {listed} FROM {scan.table} "
            f"WHERE file_row_number >= {rows.start} AND file_row_number < {rows.stop}"
        )

    def fingerprint(self, file: File, fields: Fields, rows: int) -> str:
        """A hash of the first rows, without their labels, which may be filled in later."""
        telling = {a: f for a, f in fields.items() if f.kind in ("probability", "score", "feature")}
        telling.pop("ch", None)  # a label's chance comes with the label
        table = self.table(file)
        if isinstance(table, ParquetTable):
            names = [find_column(f.name, table.names, table.origin) for f in telling.values()]
            names = list(dict.fromkeys(names))[:MOST_TELLING_COLUMNS]
            columns = next(table.batches([name for name in names if name]), [])
        elif isinstance(table, PandasTable):
            columns = self._tidied_part(file, table, telling, range(rows))
        else:
            copy = pq.ParquetFile(self._stage(file, fields).path)
            batch = next(copy.iter_batches(max(rows, 1), columns=list(telling)), None)
            columns = batch.columns if batch else []
            columns = [as_text(c) if is_text(c.type) and not table.typed else c for c in columns]
        return short_hash([column[:rows].to_pylist() for column in columns])

    def scan(self, files: Sequence[File], fields: Fields) -> Scan:
        key = repr(([file.path for file in files], fields))
        if key not in self._scans:
            self._scans[key] = self._in_place(files, fields) or self._from_copies(files, fields)
        return self._scans[key]

    def extents(self, files: Sequence[File], fields: Fields) -> dict[str, Extent]:
        """The times of each file that has any, by path."""
        scan = self.scan(files, fields)
        found = self._stated_extents(files, fields["t"]) if scan.in_place else None
        if found is None:
            time = scan.expressions["t"]
            found = self._engine.fetch(
                f"SELECT file_index, COUNT(*), MIN({time}), MAX({time}) FROM {scan.table} "
                f"WHERE {time} IS NOT NULL GROUP BY file_index"
            ).itertuples(index=False)
        return {
            files[at].path: Extent(rows, scan.clock.read(first), scan.clock.read(last))
            for at, rows, first, last in found
        }

    def _stated_extents(self, files: Sequence[File], time: Field) -> Iterable[Any] | None:
        stated = []
        for at, table in enumerate(map(self.table, files)):
            name = str(find_column(time.name, table.names, table.origin))
            if not isinstance(table, ParquetTable) or not (extent := table.extent(name)):
                return None
            stated.append((at, *extent))
        return stated

    def _in_place(self, files: Sequence[File], fields: Fields) -> Scan | None:
        tables = [table for f in files if isinstance(table := self.table(f), ParquetTable)]
        if not files or len(tables) < len(files) or not all(file.is_local for file in files):
            return None
        first = tables[0]
        # DuckDB tells columns apart without regard to case, and has two of its own.
        lowered = [name.lower() for name in [*first.names, "file_index", "file_row_number"]]
        if len(set(lowered)) < len(lowered) or any(t.schema != first.schema for t in tables):
            return None
        expressions, clocks = {}, {}
        for alias, field in fields.items():
            name = find_column(field.name, first.names, first.origin)
            if name is None and field.kind == "text" and (own := self._by_folder(files, field)):
                expressions[alias] = own
                continue
            if name is None or is_from_pandas(first.schema.field(name)):
                return None
            kind = first.schema.field(name).type
            if pa.types.is_duration(kind) or not (form := self._form(field, kind)):
                return None
            expressions[alias] = form.format(f"src.{self._engine.quote(name)}")
            if is_text(kind):
                self.text_names.add(field.name)
            if field.kind == "time":
                zoned = getattr(kind, "tz", None)
                clocks[alias] = Clock.of_timestamps(
                    self._engine, None if zoned else self.times.zone
                )
        clock = Clock.of_fields(clocks)
        return Scan(self._read([file.path for file in files], ""), expressions, clock, True)

    def _by_folder(self, files: Sequence[File], field: Field) -> str | None:
        """The column that folders such as region=EU stand for, if every file is in one."""
        values = []
        for file in files:
            if (key := find_column(field.name, list(file.partitions), file.shown)) is None:
                return None
            value = file.partitions[key]
            values.append("NULL" if value is None else self._engine.text(value))
        return f"CAST([{', '.join(values)}][CAST(file_index AS BIGINT) + 1] AS VARCHAR)"

    def _form(self, field: Field, kind: pa.DataType) -> str | None:
        """How DuckDB reads a column of this type; None if it needs tidying first."""
        if field.item is not None or (field.kind != "feature" and kind == pa.binary()):
            return None
        if field.kind in ("probability", "score"):
            return "CAST({} AS DOUBLE)" if kind in (pa.float32(), pa.float64()) else None
        if field.kind == "time":
            fits = pa.types.is_timestamp(kind) and not (self.whole_micros and kind.unit == "ns")
            return "{}" if fits or pa.types.is_date(kind) else None
        if field.kind == "id":
            fits = pa.types.is_integer(kind) or is_text(kind)
            return "NULLIF(TRIM(CAST({} AS VARCHAR)), '')" if fits else None
        return "CAST({} AS VARCHAR)" if field.kind == "text" or kind == pa.null() else "{}"

    def _from_copies(self, files: Sequence[File], fields: Fields) -> Scan:
        copies = [self._stage(file, fields) for file in files]
        if not copies:
            nothing = ArrowTable(pa.table({}), "")
            copies = [stage(nothing, {}, fields, self.times, self._engine.new_path())]
        has_features = any(field.kind == "feature" for field in fields.values())
        table = self._read(
            [str(copy.path) for copy in copies], ", union_by_name=true" * has_features
        )
        texts = set[str]().union(*(copy.text_aliases for copy in copies))
        self.text_names.update(fields[alias].name for alias in texts)
        expressions = {alias: alias for alias in fields}
        for alias, field in fields.items():
            if field.kind == "time" and self.times.way(field.name):
                expressions[alias] = f"{alias}_month_first"
        return Scan(table, expressions, Clock())

    def _stage(self, file: File, fields: Fields) -> Staged:
        key = (file.path, repr(fields))
        if key not in self._staged:
            path = self._engine.new_path()
            self._staged[key] = stage(self.table(file), file.partitions, fields, self.times, path)
        return self._staged[key]

    def _tidied_part(
        self, file: File, table: PandasTable, fields: Fields, rows: range
    ) -> list[pa.Array]:
        frame, names = table.frame.iloc[rows.start : rows.stop], [f.name for f in fields.values()]
        raw, lists = map(PandasTable(frame).array, names), dict[str, pa.Array]()
        try:
            pairs = zip(fields.values(), raw, strict=True)
            return [tidied(field, column, self.times, lists)[0] for field, column in pairs]
        except BadCellError:
            self._stage(file, fields)  # which says where the cell is
            raise

    def _read(self, paths: Sequence[str], options: str) -> str:
        listed = ", ".join(self._engine.text(glob.escape(path)) for path in paths)
        return f"read_parquet([{listed}], hive_partitioning=false{options}) src"
