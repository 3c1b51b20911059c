"""A table or query in a SQL database."""

import re
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from functools import cache, cached_property
from numbers import Integral, Real
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa

from conformal_monitor.data.columns import Field, Fields
from conformal_monitor.data.engines.database import DatabaseEngine
from conformal_monitor.data.formats.table import Table
from conformal_monitor.data.formats.typed import to_arrow
from conformal_monitor.data.sources.clock import Clock
from conformal_monitor.data.sources.source import Relation, Source
from conformal_monitor.data.times import epoch_scale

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
        return list(self.engine.fetch(f"SELECT * FROM {self._from} WHERE 1 = 0").columns)

    def is_tidy(self, fields: Fields) -> bool:
        """Whether the database can compare these columns as they are."""
        return all(self._form(field) for field in fields.values())

    def as_table(self, order_by: str | None) -> Table:
        return _DatabaseTable(self, self._from, self._position(order_by))

    def relation(self, fields: Fields, since: int | None = None) -> Relation:
        expressions, clock = {}, Clock()
        for alias, field in fields.items():
            expressions[alias], own_clock = self._form(field) or ("NULL", None)
            clock = own_clock or clock
        if position := self._position(fields["uid"].name if "uid" in fields else None):
            expressions["pos"] = position
        listed = ", ".join(f"{expression} AS {alias}" for alias, expression in expressions.items())
        return Relation(f"SELECT {listed} FROM {self._from}", tuple(expressions), clock)

    def holds_text(self, name: str) -> bool:
        return isinstance(self._example(name), str)

    def column(self, name: str) -> str:
        return f"src.{self.engine.quote(name)}"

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
            if isinstance(value, float):
                column = f"CAST({column} AS {engine.integer_type})"
            # Ids break ties in time, and must sort as they do on the other engines.
            by_bytes = ' COLLATE "C"' * (engine.dialect == "postgresql")
            return f"NULLIF(TRIM({engine.as_text(column)}), ''){by_bytes}", None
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


class _DatabaseTable(Table):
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
