"""A table or query in a SQL database, which counts its own rows."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime
from decimal import Decimal
from functools import cache, cached_property
from importlib.util import find_spec
from numbers import Integral, Real
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.data.addresses import fill_in, scrub, without_secrets
from conformal_monitor.data.backends.base import Clock, Engine, Relation, Source, T
from conformal_monitor.data.parsing.reader import Reader
from conformal_monitor.data.parsing.times import epoch_scale, from_micros
from conformal_monitor.data.parsing.typed import to_arrow
from conformal_monitor.data.parsing.values import list_length
from conformal_monitor.data.query.columns import Field, Fields

_BATCH_ROWS = 50_000
_LONGEST_LIST = 1_000
# The dialects in which our statements are tested. Any other is only asked for its rows.
_COUNTING = ("mariadb", "mysql", "postgresql", "sqlite")
# The driver that our extra installs, and the one that is used if only it is there.
_DRIVERS = {
    "mariadb": ("pymysql", "MySQLdb"),
    "mysql": ("pymysql", "MySQLdb"),
    "postgresql": ("psycopg", "psycopg2"),
}


class DatabaseEngine(Engine):
    """One read-only transaction, so that on a server every statement sees the same rows."""

    def __init__(self, address: str) -> None:
        self.shown, self.address = without_secrets(address), fill_in(address)
        self._values: dict[str, Any] = {}
        self._names: dict[tuple[type, object], str] = {}
        self._pool = self._create()
        self.dialect = self._pool.dialect.name
        self.can_count = self.dialect in _COUNTING
        self.double_type = sa.Double().compile(self._pool.dialect)
        try:
            self._connection = self._pool.connect()
        except sa.exc.DBAPIError as error:
            raise ConformalMonitorError(
                f"Cannot connect to {self.shown} ({scrub(error.orig, self.address)}). "
                "Check that the database is up, and its address and password."
            ) from None
        with self._explained():
            self.begin()

    def begin(self) -> None:
        if self.dialect == "postgresql":
            self._connection.exec_driver_sql(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            # Compiling our long expressions takes longer than running them.
            self._connection.exec_driver_sql("SELECT set_config('jit', 'off', true)")

    def quote(self, name: str) -> str:
        marks = self._pool.dialect.identifier_preparer
        # Snowflake and Oracle store plain names in capitals, which SQLAlchemy shows in lower case.
        if not self.can_count and marks.quote(name) == name:
            return name
        doubled = name.replace(marks.final_quote, 2 * marks.final_quote)
        return self.verbatim(marks.initial_quote + doubled + marks.final_quote)

    def verbatim(self, sql: str) -> str:
        """SQL in which no colon is taken for a parameter."""
        return sql.replace(":", r"\:")

    def text(self, value: str) -> str:
        return self.bound(value)

    def readable(self, column: str, type_code: object) -> str:
        """The column as an expression whose values the driver can hand over."""
        return column

    def as_id(self, column: str, example: Any, holds_for_all: Callable[[str], bool]) -> str:
        if isinstance(example, float):
            column = f"CAST({column} AS {self.integer_type})"
        # Ids break ties in time, and must sort as they do on the other engines.
        by_bytes = ' COLLATE "C"' * (self.dialect == "postgresql")
        return f"NULLIF(TRIM({self.as_text(column)}), ''){by_bytes}"

    def number(self, value: float) -> str:
        written = super().number(value)
        # Some builds of SQLite read a decimal one bit off.
        return self.bound(float(written)) if self.dialect == "sqlite" else written

    def floor(self, expression: str) -> str:
        is_sqlite = self.dialect == "sqlite"
        return f"CAST({expression} AS INTEGER)" if is_sqlite else super().floor(expression)

    def timestamp(self, micros: int, zoned: bool) -> str:
        return self.verbatim(super().timestamp(micros, zoned))

    def among(self, expression: str, values: Collection[str]) -> str:
        listed = list(values)
        if self.dialect in ("postgresql", "sqlite"):
            each = "json_each" if self.dialect == "sqlite" else "json_array_elements_text"
            items = self.bound(json.dumps(listed))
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
            names, codes = _header(result)
            return self.frame(result.fetchall(), names, codes)

    def columns(self, table: str) -> list[tuple[str, object]]:
        """Each column's name, and the driver's code for its type."""
        with self._explained():
            sql = sa.text(f"SELECT * FROM {table} WHERE 1 = 0")
            with self._connection.execute(sql, self._values) as result:
                return list(zip(*_header(result), strict=True))

    def frame(self, rows: Sequence[Any], names: list[str], codes: list[object]) -> pd.DataFrame:
        return _frame(rows, names)

    def stream(self, sql: str) -> Iterator[pd.DataFrame]:
        with self._explained():
            result = self._connection.execute(
                sa.text(sql), self._values, execution_options={"stream_results": True}
            )
            names, codes = _header(result)
            with result:
                for rows in result.partitions(_BATCH_ROWS):
                    yield self.frame(rows, names, codes)

    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        yield summarise(self.stream(sql))

    def close(self) -> None:
        self._connection.close()
        self._pool.dispose()

    def _create(self) -> sa.Engine:
        try:
            url = sa.make_url(re.sub(r"^postgres://", "postgresql://", self.address))
            if drivers := _DRIVERS.get(url.drivername):
                driver = next(filter(find_spec, drivers), drivers[0])
                url = url.set(drivername=f"{url.drivername}+{driver.lower()}")
            is_file = url.get_backend_name() == "sqlite" and "uri" not in url.query
            if is_file and not Path(url.database or "").is_file():
                raise InputError(f"There is no database at {self.shown}. Check the path.")
            return sa.create_engine(url, hide_parameters=True)
        except InputError:
            raise
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            raise InputError(
                f"The driver for {self.shown} is not installed ({error}). Install it; "
                "conformal-monitor[postgres] and conformal-monitor[mysql] bring theirs."
            ) from None
        except (sa.exc.ArgumentError, ValueError):
            raise InputError(
                f"{self.shown} is not a database URL. Write it as postgresql://USER:PASSWORD@HOST/"
                "NAME, with special characters percent-encoded."
            ) from None

    def bound(self, value: object) -> str:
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


def _header(result: sa.CursorResult[Any]) -> tuple[list[str], list[object]]:
    return list(result.keys()), [column[1] for column in result.cursor.description]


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


_SQLITE_ISO = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]*"


class DatabaseSource(Source):
    engine: DatabaseEngine

    def __init__(
        self, engine: DatabaseEngine, table: str | None, query: str | None, zone: ZoneInfo
    ) -> None:
        self.engine, self._zone, self._table = engine, zone, table
        self.origin = f"{f'table {table}' if table else 'the query'} in {engine.shown}"
        self._example = cache(self._first_value)
        self._form = cache(self._find_form)
        if table:
            self._from = ".".join(map(engine.quote, table.split("."))) + " src"
        else:
            self._from = f"({engine.verbatim(str(query).strip().rstrip(';'))}\n) src"

    @cached_property
    def names(self) -> list[str]:
        return [name for name, _ in self._columns]

    def is_tidy(self, fields: Fields) -> bool:
        """Whether the database can compare these columns as they are."""
        return self.engine.can_count and all(self._form(field) for field in fields.values())

    def as_table(self, order_by: str | None, condition: str = "1 = 1") -> Reader:
        return _DatabaseTable(self, f"{self._from} WHERE {condition}", self._position(order_by))

    def before(self, time: Field, micros: int) -> str | None:
        """The condition that a row is earlier, give or take a day; None if times are text."""
        column, example = self.column(time.name), self._example(time.name)
        moment: Any = from_micros(micros)
        if isinstance(example, datetime):
            moment = moment if example.tzinfo else moment.replace(tzinfo=None)
        elif isinstance(example, date):
            moment = moment.date()
        elif isinstance(example, Real | Decimal) and (scale := epoch_scale(float(example))):
            moment = int(micros / scale)
        else:
            return None
        return f"{column} < {self.engine.bound(moment)}"

    def relation(self, fields: Fields, since: int | None = None) -> Relation:
        expressions, clocks = {}, {}
        for alias, field in fields.items():
            expressions[alias], clocks[alias] = self._form(field) or ("NULL", None)
        clock = Clock.of_fields(clocks)
        if position := self._position(fields["uid"].name if "uid" in fields else None):
            expressions["pos"] = position
        listed = ", ".join(f"{expression} AS {alias}" for alias, expression in expressions.items())
        return Relation(f"SELECT {listed} FROM {self._from}", tuple(expressions), clock)

    def holds_text(self, name: str) -> bool:
        return isinstance(self._example(name), str)

    def list_length(self, name: str) -> int | None:
        return list_length(to_arrow(pd.Series([self._example(name)])))

    def column(self, name: str) -> str:
        code = dict(self._columns).get(name)
        return self.engine.readable(f"src.{self.engine.quote(name)}", code)

    @cached_property
    def _columns(self) -> list[tuple[str, object]]:
        return self.engine.columns(self._from)

    def _position(self, id_name: str | None) -> str | None:
        if self._has_rowid:
            return "src.rowid"
        is_serial = id_name is not None and isinstance(self._example(id_name), Integral)
        return self.column(str(id_name)) if is_serial else None

    @cached_property
    def _has_rowid(self) -> bool:
        if self.engine.dialect != "sqlite" or not self._table:
            return False
        found = self.engine.fetch(
            f"SELECT sql FROM sqlite_master WHERE type = 'table' AND name = "
            f"{self.engine.text(self._table)} COLLATE NOCASE AND sql NOT LIKE '%WITHOUT ROWID%'"
        )
        return not found.empty

    def _first_value(self, name: str) -> Any:
        column = self.column(name)
        found = self.engine.fetch(
            f"SELECT {column} FROM {self._from} WHERE {column} IS NOT NULL", 1
        )
        return None if found.empty else found.iloc[0, 0]

    def _holds_for_all(self, condition: str) -> bool:
        return self.engine.fetch(
            f"SELECT 1 AS one FROM {self._from} WHERE NOT ({condition})", 1
        ).empty

    def _find_form(self, field: Field) -> tuple[str, Clock | None] | None:
        engine, column = self.engine, self.column(field.name)
        if field.kind in ("label", "text"):
            return engine.as_text(column), None
        if field.item is not None:
            return None
        value = self._example(field.name)
        if field.kind == "time":
            return self._time_form(column, value)
        if field.kind == "id":
            return engine.as_id(column, value, self._holds_for_all), None
        if field.kind == "feature" and not isinstance(value, Decimal):
            return column, None
        is_number = isinstance(value, Real | Decimal | None) and self._never_text(column)
        return (f"CAST({column} AS {engine.double_type})", None) if is_number else None

    def _never_text(self, column: str) -> bool:
        return self.engine.dialect != "sqlite" or self._holds_for_all(f"typeof({column}) <> 'text'")

    def _time_form(self, column: str, value: Any) -> tuple[str, Clock] | None:
        if isinstance(value, date):
            zoned = getattr(value, "tzinfo", None)
            return column, Clock.of_timestamps(self.engine, None if zoned else self._zone)
        if isinstance(value, str) and self.engine.dialect == "sqlite":
            return self._sqlite_time(column, value)
        scale = epoch_scale(float(value)) if isinstance(value, Real | Decimal) else None
        if scale is None or scale < 1 or not self._never_text(column):
            return None
        if isinstance(value, Integral):
            return column, Clock(unit=int(scale))
        return f"CAST(ROUND({column} * {int(scale)}) AS {self.engine.integer_type})", Clock()

    def _sqlite_time(self, column: str, value: str) -> tuple[str, Clock] | None:
        """SQLite has no type for times, and its functions round to milliseconds."""
        zoned = bool(re.search(r"Z$|:\d\d.*[+-]\d\d:\d\d$", value))
        zone = f"ltrim(substr({column}, 20), '.0123456789')"
        seconds = f"CAST(strftime('%s', substr({column}, 1, 19) || {zone}) AS INTEGER)"
        fraction = f"CASE WHEN substr({column}, 20, 1) = '.' THEN substr({column}, 20, 7) END"
        micros = f"{seconds} * 1000000 + CAST(round(coalesce({fraction}, 0) * 1e6) AS INTEGER)"
        has_zone = f"substr({column}, 11) GLOB '*[Z+-]*'"
        is_iso = f"{column} GLOB '{_SQLITE_ISO}' AND {seconds} IS NOT NULL"
        if not self._holds_for_all(
            f"{column} IS NULL OR ({is_iso} AND ({has_zone}) = {int(zoned)})"
        ):
            return None
        return micros, Clock(wall=None if zoned else self._zone)


class _DatabaseTable(Reader):
    """Rows that the database cannot count itself, on their way to DuckDB."""

    def __init__(self, source: DatabaseSource, table: str, order: str | None) -> None:
        self._source, self._from, self._order = source, table, order
        self.origin, self.names, self.is_ordered = source.origin, source.names, order is not None

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        listed = ", ".join(map(self._source.column, names))
        order = f" ORDER BY {self._order}" if self._order else ""
        for frame in self._source.engine.stream(f"SELECT {listed} FROM {self._from}{order}"):
            yield [_arrow(column) for _, column in frame.items()]


def _arrow(column: "pd.Series[Any]") -> pa.Array:
    kind = pd.api.types.infer_dtype(column)
    if kind == "datetime" and column.dropna().iloc[0].tzinfo:
        return to_arrow(pd.to_datetime(column, utc=True))
    is_foreign = kind in ("mixed", "decimal")  # a UUID, say
    return to_arrow(column.map(str, na_action="ignore") if is_foreign else column)
