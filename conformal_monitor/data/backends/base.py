"""What every backend offers: an engine that runs SQL, and a source that is a relation on it."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa

from conformal_monitor.core.formats import Json
from conformal_monitor.data.parsing.times import SECOND, TimeReader, from_micros
from conformal_monitor.data.query.columns import Fields

T = TypeVar("T")


class Engine(ABC):
    """Users' text enters a statement only through ``quote``, ``text`` and ``among``."""

    text_type = "VARCHAR"
    double_type = "DOUBLE"
    integer_type = "BIGINT"
    has_histogram = False  # whether it has DuckDB's histogram(value, upper bounds)
    most_rows: int | None = None  # that may be brought into this process

    @abstractmethod
    def quote(self, name: str) -> str: ...

    @abstractmethod
    def text(self, value: str) -> str: ...

    @abstractmethod
    def among(self, expression: str, values: Collection[str]) -> str:
        """The condition that a text is one of very many."""

    @abstractmethod
    def fetch(self, sql: str, limit: int | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def reduce(self, sql: str, summarise: Callable[[Iterable[pd.DataFrame]], T]) -> Iterator[T]:
        """The summaries of the parts of a result that is too large to fetch."""

    @abstractmethod
    def close(self) -> None: ...

    def keep(self, sql: str) -> str:
        """A statement with the same rows, for a costly one that is read several times."""
        return sql

    def number(self, value: float) -> str:
        return f"{max(min(value, sys.float_info.max), -sys.float_info.max):.17e}"

    def floor(self, expression: str) -> str:
        return f"FLOOR({expression})"

    def timestamp(self, micros: int, zoned: bool) -> str:
        written = from_micros(micros).replace(tzinfo=None).isoformat(" ")
        return f"TIMESTAMP WITH TIME ZONE '{written}+00:00'" if zoned else f"TIMESTAMP '{written}'"

    def as_text(self, expression: str) -> str:
        return f"CAST({expression} AS {self.text_type})"


def search(expression: str, cuts: Sequence[str], leaves: Sequence[object], below: str = "<") -> str:
    """A binary search: the leaf before the first of the rising ``cuts`` that the value is below."""
    if not cuts:
        return str(leaves[0])
    middle = len(cuts) // 2
    left = search(expression, cuts[:middle], leaves[: middle + 1], below)
    right = search(expression, cuts[middle + 1 :], leaves[middle + 1 :], below)
    return f"CASE WHEN {expression} {below} {cuts[middle]} THEN {left} ELSE {right} END"


@dataclass(frozen=True)
class Clock:
    """``wall`` is the zone of a column whose times name none; ``unit`` is in microseconds.

    ``of_labels`` is the clock of the labels' times, where a relation has both.
    """

    write: Callable[[int], str] = str
    wall: ZoneInfo | None = None
    unit: int = 1
    of_labels: "Clock | None" = None

    @classmethod
    def of_fields(cls, clocks: Mapping[str, "Clock | None"]) -> "Clock":
        """From the clocks of a relation's columns, by alias."""
        return replace(clocks.get("t") or cls(), of_labels=clocks.get("lt"))

    @classmethod
    def of_timestamps(cls, engine: Engine, wall: ZoneInfo | None) -> Self:
        return cls(lambda micros: engine.timestamp(micros, wall is None), wall)

    def at(self, micros: int) -> str:
        """The literal that the column is below exactly when its time is before ``micros``."""
        return self.write(-(-self._on_wall(micros) // self.unit))

    def read(self, value: Any) -> int:
        if isinstance(value, date):
            value = pd.Timestamp(value).as_unit("us").asm8.astype("int64")
        naive = pa.array([int(value) * self.unit], pa.timestamp("us"))
        return int(TimeReader(self.wall or ZoneInfo("UTC"), None).read(naive)[0][0].as_py())

    def _on_wall(self, micros: int) -> int:
        if self.wall is None:
            return micros
        # Rows of an hour that occurs twice belong to its second time, so none is in its first.
        while (local := from_micros(micros).astimezone(self.wall)).utcoffset() != local.replace(
            fold=1
        ).utcoffset():
            micros += 60 * SECOND - micros % (60 * SECOND)
        offset = local.utcoffset()
        return micros + (int(offset.total_seconds()) * SECOND if offset else 0)


Order = Literal["time", "arrival"]


@dataclass(frozen=True)
class Relation:
    """A SELECT with a column for each field, and ``pos`` if the rows have an order of their own."""

    sql: str
    columns: tuple[str, ...]
    clock: Clock


class Source(ABC):
    """A *key* is a time or a ``pos``, whichever orders the log."""

    engine: Engine
    origin: str
    numbers_rows = False  # whether ``pos`` counts the rows from 0, without gaps

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The columns; none if the source is still empty."""

    @abstractmethod
    def relation(self, fields: Fields, since: int | None = None) -> Relation:
        """The rows, perhaps without some whose key is below ``since``."""

    @abstractmethod
    def holds_text(self, name: str) -> bool:
        """Whether a column that was read is typed as text, so that "1" is not a number."""

    def has_order(self, fields: Fields) -> bool:
        """Whether its rows have a ``pos``."""
        return "pos" in self.relation(fields).columns

    def blurs_gaps(self) -> bool:
        """Whether it writes a gap as it would write a text, as CSV does."""
        return False

    @abstractmethod
    def list_length(self, name: str) -> int | None:
        """The number of items in the column's first value, if that is a list."""

    def own_features(self, rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame | None:
        """The features of fetched rows, if the source has them in memory with their own types."""
        return None

    @property
    def has_own_features(self) -> bool:
        return False

    def place(self, pos: int) -> str:
        """Where to find a row, in words."""
        return f"row {pos} of {self.origin}"

    def bookmark(self, fields: Fields, key: int) -> Json:
        """What a later run needs in order to skip the rows with keys below ``key``."""
        return {}

    def stamp(self) -> str | None:
        """Something that changes whenever the rows do; None if there is no such thing."""
        return None

    def is_untouched_before(self, fields: Fields, key: int) -> bool:
        """Whether metadata show that the rows below the bookmarked ``key`` are as they were."""
        return False

    def fresh_times(self, fields: Fields) -> tuple[int, int] | None:
        """The first and last time that the bookmark does not skip, if known without a scan."""
        return None

    def rows_from(self, fields: Fields, pos: int) -> int:
        rows = self.relation(fields, pos)
        counted = self.engine.fetch(f"SELECT COUNT(*) AS n FROM ({rows.sql}) r WHERE pos >= {pos}")
        return int(counted["n"].iloc[0])

    def skipped_rows(self) -> int | None:
        """How many rows the bookmark spares us; None if counting earlier rows is too costly."""
        return None

    def knows_order_from(self) -> int:
        """The ``pos`` from which rows are known to be in the order in which they were audited."""
        return 0
