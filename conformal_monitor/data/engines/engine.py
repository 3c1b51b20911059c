"""What an engine must do, and the few words in which SQL dialects differ."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TypeVar

import pandas as pd

from conformal_monitor.data.times import from_micros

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

    def matches(self, expression: str, pattern: str) -> str:
        return f"regexp_full_match({expression}, {self.text(pattern)})"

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
