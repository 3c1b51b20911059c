"""Spark, whose executors count and score the rows. The driver gets counts and bounded samples."""

import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from py4j.protocol import Py4JJavaError  # type: ignore[import-untyped]
from pyspark.errors import AnalysisException, PySparkException, PySparkRuntimeError
from pyspark.sql import DataFrame, SparkSession

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.data.engines.engine import Engine, T
from conformal_monitor.data.limits import MOST_SPARK_SAMPLE_ROWS
from conformal_monitor.data.times import from_micros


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

    def matches(self, expression: str, pattern: str) -> str:
        return f"({expression} RLIKE {self.text(f'^({pattern})$')})"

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
            frame: pd.DataFrame = rows.toArrow().to_pandas()
        return frame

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
    part = summarise(batch.to_pandas() for batch in batches)
    yield pa.record_batch({"part": [pickle.dumps(part)]})
