"""A SQL database, which counts its own rows."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import sqlalchemy as sa

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.data.addresses import fill_in, scrub, without_secrets
from conformal_monitor.data.engines.engine import Engine, T

_BATCH_ROWS = 50_000
_LONGEST_LIST = 1_000
_TEXT_TYPES = {
    "bigquery": "STRING",
    "databricks": "STRING",
    "mariadb": "CHAR",
    "mssql": "NVARCHAR(4000)",
    "mysql": "CHAR",
    "oracle": "VARCHAR2(4000)",
}


class DatabaseEngine(Engine):
    """One read-only transaction, so that on PostgreSQL every statement sees the same rows."""

    def __init__(self, address: str) -> None:
        self.shown, self.address = without_secrets(address), fill_in(address)
        self._values: dict[str, Any] = {}
        self._names: dict[tuple[type, object], str] = {}
        self._pool = self._create()
        self.dialect = self._pool.dialect.name
        self.text_type = _TEXT_TYPES.get(self.dialect, "VARCHAR")
        self.double_type = sa.Double().compile(self._pool.dialect)
        self.integer_type = "SIGNED" if self.text_type == "CHAR" else "BIGINT"
        try:
            self._connection = self._pool.connect()
        except sa.exc.DBAPIError as error:
            raise ConformalMonitorError(
                f"Cannot connect to {self.shown} ({scrub(error.orig, self.address)}). "
                "Check that the database is up, and its address and password."
            ) from None
        if self.dialect == "postgresql":
            self._connection.exec_driver_sql(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            # Compiling our long expressions takes longer than running them.
            self._connection.exec_driver_sql("SELECT set_config('jit', 'off', true)")

    def quote(self, name: str) -> str:
        marks = self._pool.dialect.identifier_preparer
        doubled = name.replace(marks.final_quote, 2 * marks.final_quote)
        return self.verbatim(marks.initial_quote + doubled + marks.final_quote)

    def verbatim(self, sql: str) -> str:
        """SQL in which no colon is taken for a parameter."""
        return sql.replace(":", r"\:")

    def text(self, value: str) -> str:
        return self._bound(value)

    def number(self, value: float) -> str:
        written = super().number(value)
        # Some builds of SQLite read a decimal one bit off.
        return self._bound(float(written)) if self.dialect == "sqlite" else written

    def floor(self, expression: str) -> str:
        is_sqlite = self.dialect == "sqlite"
        return f"CAST({expression} AS INTEGER)" if is_sqlite else super().floor(expression)

    def timestamp(self, micros: int, zoned: bool) -> str:
        return self.verbatim(super().timestamp(micros, zoned))

    def among(self, expression: str, values: Collection[str]) -> str:
        listed = list(values)
        if self.dialect in ("postgresql", "sqlite"):
            each = "json_each" if self.dialect == "sqlite" else "json_array_elements_text"
            items = self._bound(json.dumps(listed))
            items = items if self.dialect == "sqlite" else f"CAST({items} AS json)"
            return f"{expression} IN (SELECT value FROM {each}({items}))"
        lists = (listed[at : at + _LONGEST_LIST] for at in range(0, len(listed), _LONGEST_LIST))
        tests = (f"{expression} IN ({', '.join(map(self.text, items))})" for items in lists)
        return f"({' OR '.join(tests)})"

    def fetch(self, sql: str, limit: int | None = None) -> pd.DataFrame:
        statement: Any = sa.text(sql)
        if limit is not None:
            statement = sa.select(sa.text("*")).select_from(sa.text(f"({sql}) few")).limit(limit)
        with self._explained():
            result = self._connection.execute(statement, self._values)
            return _frame(result.fetchall(), list(result.keys()))

    def stream(self, sql: str) -> Iterator[pd.DataFrame]:
        with self._explained():
            result = self._connection.execute(
                sa.text(sql), self._values, execution_options={"stream_results": True}
            )
            for rows in result.partitions(_BATCH_ROWS):
                yield _frame(rows, list(result.keys()))

    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        yield summarise(self.stream(sql))

    def close(self) -> None:
        self._connection.close()
        self._pool.dispose()

    def _create(self) -> sa.Engine:
        driver = "psycopg2" if find_spec("psycopg2") and not find_spec("psycopg") else "psycopg"
        address = re.sub(r"^postgres(ql)?://", f"postgresql+{driver}://", self.address)
        try:
            url = sa.make_url(address)
            is_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
            if is_file and not Path(url.database or "").is_file():
                raise InputError(f"There is no database at {self.shown}. Check the path.")
            return sa.create_engine(url, hide_parameters=True)
        except InputError:
            raise
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            raise InputError(
                f"The driver for {self.shown} is not installed ({error}). Install it; "
                "PostgreSQL's comes with conformal-monitor[postgres]."
            ) from None
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(
                f"{self.shown} is not a database URL. Write it as postgresql://USER:PASSWORD@HOST/"
                "NAME, with special characters percent-encoded."
            ) from None

    def _bound(self, value: object) -> str:
        name = self._names.setdefault((type(value), value), f"v{len(self._names)}")
        self._values[name] = value
        return f":{name}"

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.DBAPIError as error:
            reason = scrub(error.orig, self.address)
            if error.connection_invalidated:
                raise ConformalMonitorError(f"Lost {self.shown} ({reason}). Run again.") from None
            raise InputError(
                f"{self.shown} refused to be read ({reason}). Check the table or query."
            ) from None


def _frame(rows: Sequence[Any], names: list[str]) -> pd.DataFrame:
    frame = pd.DataFrame([tuple(row) for row in rows], columns=range(len(names)), dtype=object)
    # Whole numbers with gaps stay objects: as floats, large ids would lose digits.
    columns = {
        at: column if _is_gappy_integer(column) else column.infer_objects()
        for at, column in frame.items()
    }
    return pd.DataFrame(columns).set_axis(names, axis=1)


def _is_gappy_integer(column: "pd.Series[Any]") -> bool:
    return column.hasnans and pd.api.types.infer_dtype(column) == "integer"
