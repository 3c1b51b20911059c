"""Comparing a time column as it is stored, so that indexes and file statistics still work."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any, Self
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa

from conformal_monitor.data.engines.engine import Engine
from conformal_monitor.data.times import SECOND, TimeReader, from_micros


@dataclass(frozen=True)
class Clock:
    """``wall`` is the zone of a column whose times name none; ``unit`` is in microseconds."""

    write: Callable[[int], str] = str
    wall: ZoneInfo | None = None
    unit: int = 1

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
