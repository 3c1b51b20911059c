"""What every source offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from conformal_monitor.core.formats import Json
from conformal_monitor.data.columns import Fields
from conformal_monitor.data.engines.engine import Engine
from conformal_monitor.data.sources.clock import Clock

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
