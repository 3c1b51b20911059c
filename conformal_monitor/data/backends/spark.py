"""A path, table, query or DataFrame on Spark. The driver gets counts and bounded samples."""

import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.errors import AnalysisException, PySparkException, PySparkRuntimeError
from pyspark.sql import DataFrame, SparkSession, types

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.data.addresses import fill_in, is_database, without_secrets
from conformal_monitor.data.backends.base import Clock, Engine, Relation, Source, T
from conformal_monitor.data.backends.staging import tidied
from conformal_monitor.data.limits import MOST_SPARK_SAMPLE_ROWS
from conformal_monitor.data.parsing import inference
from conformal_monitor.data.parsing.features import to_frame
from conformal_monitor.data.parsing.reader import Reading
from conformal_monitor.data.parsing.times import TimeReader, epoch_scale, from_micros
from conformal_monitor.data.parsing.typed import ArrowTable
from conformal_monitor.data.parsing.values import BadCellError, list_length
from conformal_monitor.data.query.columns import Field, Fields
from conformal_monitor.settings.log import LogSettings


class SparkEngine(Engine):
    """The session is the caller's: none of its settings is changed, and it is left running."""

    text_type = "STRING"
    most_rows = MOST_SPARK_SAMPLE_ROWS

    def __init__(self, session: SparkSession | None) -> None:
        with explained():
            self.session = session or _session()
        self._made = ExitStack()

    def quote(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def text(self, value: str) -> str:
        # Spark fills in ${...} even inside quotes, and its escapes depend on the session.
        is_plain = re.fullmatch(r"[\w .-]*", value, re.ASCII)
        return f"'{value}'" if is_plain else f"CAST(X'{value.encode().hex()}' AS STRING)"

    def floor(self, expression: str) -> str:
        return f"CAST(FLOOR({expression}) AS DOUBLE)"  # a sum of whole numbers could overflow

    def timestamp(self, micros: int, zoned: bool) -> str:
        wall = from_micros(micros).replace(tzinfo=None).isoformat(" ")
        return f"TIMESTAMP_MICROS({micros})" if zoned else f"TIMESTAMP_NTZ '{wall}'"

    def among(self, expression: str, values: Collection[str]) -> str:
        with explained():
            items = self.session.createDataFrame(
                pa.table({"item": pa.array(list(values), pa.string())})
            )
        return f"{expression} IN (SELECT item FROM {self.view(items)})"

    def fetch(self, sql: str, limit: int | None = None) -> pd.DataFrame:
        with explained():
            rows = self.session.sql(sql if limit is None else f"{sql} LIMIT {limit}")
            return to_frame(rows.toArrow())

    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        with explained():
            parts = self.session.sql(sql).mapInArrow(partial(_summary, summarise), "part binary")
            collected = parts.collect()
        for row in collected:
            yield pickle.loads(row.part)

    def keep(self, sql: str) -> str:
        with explained():
            return f"SELECT * FROM {self.view(self.session.sql(sql), cached=True)}"

    def view(self, frame: DataFrame, cached: bool = False) -> str:
        """A name for the frame in statements, until the engine is closed."""
        name = f"conformal_monitor_{uuid.uuid4().hex}"
        frame.createTempView(name)
        self._made.callback(self.session.catalog.dropTempView, name)  # which also frees its cache
        if cached:
            self.session.catalog.cacheTable(name)
        return name

    def close(self) -> None:
        self._made.close()


@contextmanager
def explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
            yield
    except (PySparkException, Py4JJavaError) as error:
        raise _explanation(error) from None


def _session() -> SparkSession:
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        builder = SparkSession.builder.config("spark.ui.showConsoleProgress", "false")
        return builder.getOrCreate()


def _explanation(error: Exception) -> ConformalMonitorError:
    """An executor's exception arrives as the text of its traceback."""
    text = str(error).strip()
    if ours := re.findall(r"conformal_monitor\.core\.errors\.InputError: (.+)", text):
        return InputError(ours[-1])
    if "No module named 'conformal_monitor'" in text:
        return ConformalMonitorError(
            "Spark's executors lack conformal-monitor. Install it in their Python environment."
        )
    if "TIMESTAMP(NANOS" in text:
        return InputError(
            "Spark cannot read Parquet with times in nanoseconds. Write them in microseconds (in "
            "pandas, coerce_timestamps='us'), or leave out --engine spark."
        )
    coded = re.findall(r"\[[A-Z_.]+\] .+", text)
    reason = (coded[-1] if coded else text.partition("\n")[0]).partition(" SQLSTATE")[0]
    reason = reason[:400].rstrip(".")
    if isinstance(error, AnalysisException) or "FAILED_READ_FILE" in text:
        return InputError(f"Spark cannot read the data ({reason}). Check the path, table or query.")
    return ConformalMonitorError(f"Spark failed ({reason}). Check Java and the cluster's logs.")


def _summary(
    summarise: Callable[[Iterable[pd.DataFrame]], Any], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    part = summarise(map(to_frame, batches))
    yield pa.record_batch({"part": [pickle.dumps(part)]})


_REQUESTS_FOR_NAMES = 20
_FORMATS = {"csv": "csv|tsv|tab|psv", "json": "jsonl?|ndjson", "orc": "orc"}
_TIDY_TYPES = {"probability": "double", "score": "double", "time": "long"}


class SparkSource(Source):
    """Typed columns are compared as they are; executors tidy text as files are tidied."""

    engine: SparkEngine

    def __init__(
        self,
        engine: SparkEngine,
        data: Any,
        table: str | None,
        query: str | None,
        settings: LogSettings,
    ) -> None:
        self.engine, self._settings, self._is_typed = engine, settings, True
        self._is_csv = False
        self._relations: dict[str, Relation] = {}
        with explained():
            frame = self._open(data, table, query)
            if inference.is_inference_table(frame.columns):
                frame, self._is_typed = _as_cases(frame, self.origin), False
            self._names = list(frame.columns)
            # Numbered columns keep users' names out of statements.
            self._frame = _without_vectors(frame.toDF(*(f"c{n}" for n in range(len(self._names)))))
            self._types = [column.dataType for column in self._frame.schema]

    @property
    def names(self) -> list[str]:
        return self._names

    def holds_text(self, name: str) -> bool:
        return self._is_typed and isinstance(self._type(name), types.StringType)

    def blurs_gaps(self) -> bool:
        return self._is_csv

    def list_length(self, name: str) -> int | None:
        if isinstance(self._type(name), types.NumericType):
            return None
        with explained():
            first = self._frame.select(self._column(name)).dropna().limit(1).toArrow()
        return list_length(first.column(0).combine_chunks())

    def relation(self, fields: Fields, since: int | None = None) -> Relation:
        if repr(fields) not in self._relations:
            with explained():
                self._relations[repr(fields)] = self._relation(fields)
        return self._relations[repr(fields)]

    def _open(self, data: Any, table: str | None, query: str | None) -> DataFrame:
        session = self.engine.session
        if type(data).__module__.startswith("pyspark"):
            self.origin = "the Spark DataFrame"
            return data  # type: ignore[no-any-return]
        if data is None and (table or query):
            self.origin = f"Spark table {table}" if table else "the Spark query"
            return session.table(table) if table else session.sql(str(query))
        if not isinstance(data, list) or table or query or any(map(is_database, data)):
            raise InputError(
                "With Spark, give one of: paths with --data, a table of Spark's catalog with "
                "--table, a --query, or a Spark DataFrame. Other data needs no --engine spark."
            )
        self.origin = ", ".join(map(without_secrets, data[:3]))
        return self._read(session, [fill_in(address) for address in data])

    def _read(self, session: SparkSession, paths: list[str]) -> DataFrame:
        folders = [folder for path in paths for folder in (Path(path), *Path(path).parents)]
        if tables := [folder for folder in folders if (folder / "_delta_log").is_dir()]:
            raise InputError(
                f"{self.origin} is a Delta table, or part of one. Give it as --table "
                f"'delta.`{tables[0]}`', or leave out --engine spark."
            )
        files = session.read.format("binaryFile").load(paths).inputFiles()
        if not files:
            return session.range(0).drop("id")
        kinds = (k for k, ends in _FORMATS.items() if re.search(rf"\.({ends})(\.\w+)?$", files[0]))
        kind = next(kinds, "parquet")
        reader = session.read.format(kind).option("mode", "FAILFAST")
        self._is_typed, self._is_csv = kind in ("parquet", "orc"), kind == "csv"
        if kind == "json":
            reader = reader.option("primitivesAsString", "true")
        elif kind == "csv":
            top = "".join(row.value for row in session.read.text(paths).head(1))
            reader = reader.options(
                header=True,
                enforceSchema=False,
                escape='"',
                multiLine=True,
                sep=max(",;\t|", key=top.count),
                encoding=self._settings.encoding or "utf-8",
            )
        return reader.load(paths)

    def _relation(self, fields: Fields) -> Relation:
        forms = {alias: self._form(field) for alias, field in fields.items()}
        listed = {
            alias: form[0] if (form := forms[alias]) else self._column(field.name)
            for alias, field in fields.items()
        }
        if "uid" in fields and isinstance(self._type(fields["uid"].name), types.IntegralType):
            listed["pos"] = self._column(fields["uid"].name)
        frame = self._frame.selectExpr(*(f"{sql} AS {alias}" for alias, sql in listed.items()))
        untidy = {alias: field for alias, field in fields.items() if forms[alias] is None}
        view = self.engine.view(self._tidied(frame, untidy) if untidy else frame, bool(untidy))
        columns = ", ".join(listed)
        clock = Clock.of_fields({alias: form[1] for alias, form in forms.items() if form})
        return Relation(f"SELECT {columns} FROM {view}", tuple(listed), clock)

    def _tidied(self, frame: DataFrame, fields: Fields) -> DataFrame:
        kinds = {column.name: column.dataType.simpleString() for column in frame.schema}
        kinds |= {alias: _TIDY_TYPES.get(field.kind, "string") for alias, field in fields.items()}
        times = TimeReader(self._zone, self._settings.time_format)
        return frame.mapInArrow(
            partial(_tidy_batches, fields, times, self.origin),
            ", ".join(f"{alias} {kind}" for alias, kind in kinds.items()),
        )

    def _form(self, field: Field) -> tuple[str, Clock] | None:
        """How Spark reads a column by itself; None if it needs tidying."""
        column, kind = self._column(field.name), self._type(field.name)
        if field.kind == "time":
            return self._time_form(column, kind)
        if field.item is not None:
            if not isinstance(kind, types.ArrayType):
                return None
            return f"CAST(get({column}, {field.item}) AS DOUBLE)", Clock()
        if field.kind in ("probability", "score") or (
            field.kind == "feature" and isinstance(kind, types.DecimalType)
        ):
            is_number = isinstance(kind, types.NumericType)
            return (f"CAST({column} AS DOUBLE)", Clock()) if is_number else None
        if field.kind == "feature":
            return column, Clock()
        if field.kind == "id":
            fits = self._is_typed and isinstance(kind, types.IntegralType | types.StringType)
            return (f"NULLIF(TRIM(CAST({column} AS STRING)), '')", Clock()) if fits else None
        return f"CAST({column} AS STRING)", Clock()

    def _time_form(self, column: str, kind: types.DataType) -> tuple[str, Clock] | None:
        if isinstance(kind, types.TimestampType):
            return column, Clock.of_timestamps(self.engine, None)
        if isinstance(kind, types.TimestampNTZType | types.DateType):
            return f"CAST({column} AS TIMESTAMP_NTZ)", Clock.of_timestamps(self.engine, self._zone)
        if isinstance(kind, types.IntegralType):
            example = self._frame.select(column).dropna().head()
            scale = epoch_scale(example[0]) if example else 1
            if scale and scale >= 1:
                return column, Clock(unit=int(scale))
        return None

    def _column(self, name: str) -> str:
        return f"c{self._names.index(name)}"

    def _type(self, name: str) -> types.DataType:
        return self._types[self._names.index(name)]

    @cached_property
    def _zone(self) -> ZoneInfo:
        return ZoneInfo(self._settings.timezone)


def _as_cases(requests: DataFrame, origin: str) -> DataFrame:
    """An inference table with a row for each case, unpacked on the executors."""
    requests = requests.select(*inference.read_columns(requests.columns))
    answered = requests.where("request IS NOT NULL AND response IS NOT NULL")
    if "status_code" in requests.columns:
        answered = answered.where("status_code IS NULL OR status_code = 200")
    example = ArrowTable(answered.limit(_REQUESTS_FOR_NAMES).toArrow(), origin)
    names = inference.InferenceTable(example, Reading()).names
    schema = types.StructType([types.StructField(name, types.StringType()) for name in names])
    return answered.mapInArrow(partial(_unpack_batches, names, origin), schema)


def _unpack_batches(
    names: list[str], origin: str, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        cases = inference.InferenceTable(ArrowTable(pa.table(batch), origin), Reading())
        cases.names = names
        yield from (pa.record_batch(columns, names) for columns in cases.batches(names))


def _without_vectors(frame: DataFrame) -> DataFrame:
    """MLlib gives its probabilities as a vector, which SQL cannot look into."""
    for name, kind in frame.dtypes:
        if kind == "vector":
            from pyspark.ml.functions import vector_to_array

            frame = frame.withColumn(name, vector_to_array(frame[name]))
    return frame


def _tidy_batches(
    fields: Fields, times: TimeReader, origin: str, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        lists: dict[str, pa.Array] = {}
        for alias, field in fields.items():
            try:
                readings: Sequence[pa.Array] = tidied(field, columns[alias], times, lists)
            except BadCellError as error:
                cell = str(columns[alias][error.index])[:60]
                raise InputError(f"In {origin}, column {field.name!r}, {cell!r} {error}") from None
            columns[alias] = readings[times.way(field.name) if field.kind == "time" else 0]
        yield pa.record_batch(columns)
