"""The edges of time windows."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self
from zoneinfo import ZoneInfo

from conformal_monitor.data.parsing.times import SECOND, from_micros, to_micros
from conformal_monitor.settings.windows import Length


@dataclass(frozen=True)
class Calendar:
    """Windows of an hour or less last equally long; longer ones follow the clock on the wall."""

    length: Length
    zone: ZoneInfo
    origin: datetime  # the wall time, without a zone, from which edges are counted
    skipped: int = 0  # windows between the origin and window 1

    @classmethod
    def starting(cls, length: Length, zone: ZoneInfo, first: int, exactly: bool) -> Self:
        """The calendar whose window 1 holds the time ``first``, or starts ``exactly`` there."""
        wall = from_micros(first).astimezone(zone).replace(tzinfo=None)
        origin = wall.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
        if length.unit == "mo":
            origin = origin.replace(day=1, month=wall.month - (wall.month - 1) % _in_year(length))
        elif exactly:
            origin = wall
        elif length.unit == "w":
            origin -= timedelta(days=origin.weekday())
        return cls(length, zone, origin, cls(length, zone, origin).ended_by(first))

    def edge(self, number: int) -> int:
        """When window ``number`` ends and the next one starts."""
        steps = number + self.skipped
        if self.length.seconds <= 3_600:
            return self._placed(self.origin) + steps * self.length.seconds * SECOND
        if self.length.unit != "mo":
            return self._placed(self.origin + timedelta(seconds=steps * self.length.seconds))
        years, month = divmod(self.origin.month - 1 + steps * self.length.amount, 12)
        return self._placed(self.origin.replace(year=self.origin.year + years, month=month + 1))

    def ended_by(self, moment: int) -> int:
        """The number of the last window that ends at or before ``moment``."""
        number = (moment - self.edge(0)) // (self.length.seconds * SECOND)
        while self.edge(number) > moment:
            number -= 1
        while self.edge(number + 1) <= moment:
            number += 1
        return number

    def _placed(self, wall: datetime) -> int:
        return to_micros(wall.replace(tzinfo=self.zone))


def _in_year(length: Length) -> int:
    """Quarters and half years start where the calendar's do."""
    return length.amount if 12 % length.amount == 0 else 1
