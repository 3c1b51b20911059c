"""DuckDB, which counts files and frames."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import count
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa

from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.data.engines.engine import Engine, T

_BATCH_ROWS = 50_000


class LocalEngine(Engine):
    has_histogram = True

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="conformal-monitor-")
        self._numbers = count()
        self._connection = duckdb.connect(
            config={
                "autoinstall_known_extensions": False,
                "temp_directory": str(self.new_path()),
            }
        )
        self._connection.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        self._connection.execute("SET parquet_metadata_cache = true")  # DuckDB 1 refuses it above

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
            frame: pd.DataFrame = result.to_arrow_table().to_pandas()
        except (duckdb.IOException, duckdb.InvalidInputException, OSError) as error:
            raise ConformalMonitorError(
                f"The data could not be read ({str(error).splitlines()[0]}). "
                "If a file was being replaced, run again."
            ) from error
        return frame

    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        batches = self._connection.sql(sql).to_arrow_reader(_BATCH_ROWS)
        yield summarise(batch.to_pandas() for batch in batches)

    def keep(self, sql: str) -> str:
        name = f"kept_{next(self._numbers)}"
        self._connection.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}")
        return f"SELECT * FROM {name}"

    def close(self) -> None:
        self._connection.close()
        self._folder.cleanup()
