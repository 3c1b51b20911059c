"""Times as people and programs write them, as microseconds since 1970 in UTC."""

import re
from datetime import UTC, datetime, timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Ints
from conformal_monitor.data.parsing.labels import MISSING, tidy
from conformal_monitor.data.parsing.values import BadCellError, as_numbers, as_text, is_text

SECOND = 1_000_000
DAY = 86_400 * SECOND
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{4}|\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{4}|\d\d?)"
    r"(?:(?:,? |[t_:])(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d))?"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]m)?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"(?(sign)(?: [a-z]{3,4})?)(?(utc)(?:\[utc\])?|(?(sign)(?:\[[\w/+-]+\])?))"  # Go's and Java's
)
_MINUTES = r"(?P<hour>[ T]\d\d?):(?P<minute>[0-5]\d):(?P<second>[0-5]\d)"
_UNREADABLE = "is not a time that can be read. Correct it, or give its pattern with --time-format."


def to_micros(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def from_micros(micros: int) -> datetime:
    return EPOCH + timedelta(microseconds=int(micros))


def iso(micros: int) -> str:
    return from_micros(micros).isoformat()


def instant(text: str, zone: ZoneInfo) -> int:
    """An option's time: ISO, in ``zone`` unless it names one, or "now"."""
    moment = datetime.now(UTC) if text == "now" else datetime.fromisoformat(text)
    return to_micros(moment if moment.tzinfo else moment.replace(tzinfo=zone))


def epoch_scale(number: float) -> float | None:
    """Microseconds in the unit of a count since 1970, if it is one for the years 1973 to 2286."""
    return next((1e6 / k for k in (1, 1e3, 1e6, 1e9) if 1e8 * k <= number < 1e10 * k), None)


class TimeReader:
    """Reads one column, which may come in many batches and files.

    A date such as 01/02/2026 is read both ways until some row shows which is right.
    """

    def __init__(self, zone: ZoneInfo, time_format: str | None) -> None:
        self.zone = zone
        self._pattern = time_format if time_format and "%" in time_format else None
        self.order = None if self._pattern else time_format
        self.ambiguous: str | None = None

    def read(self, cells: pa.Array) -> tuple[pa.Array, pa.Array]:
        """The times if days come first, and the times if months do."""
        times = self._typed(cells)
        return (times, times) if times is not None else self._one_by_one(as_text(cells))

    def way(self, column: str) -> int:
        """Which of the two readings holds, given the rows so far."""
        if self.order is None and self.ambiguous:
            raise InputError(
                f"The dates in column {column!r}, such as {self.ambiguous!r}, could have the day "
                "or the month first. Say which: --time-format day-first or month-first."
            )
        return int(self.order == "month-first")

    def _typed(self, cells: pa.Array) -> pa.Array | None:
        if pa.types.is_date(cells.type):
            cells = cells.cast(pa.timestamp("us"))
        if pa.types.is_timestamp(cells.type):
            if cells.type.unit == "ns":
                cells = pc.floor_temporal(
                    cells.cast(pa.timestamp("ns", cells.type.tz and "UTC")), 1, "microsecond"
                )
            micros = cells.cast(pa.timestamp("us", cells.type.tz)).cast(pa.int64())
            return micros if cells.type.tz else self._from_wall(micros)
        if self._pattern:
            return None
        if is_text(cells.type):
            for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.int64()):
                try:
                    return self._typed(as_text(cells).cast(kind))
                except pa.ArrowInvalid:
                    continue
        try:
            return self._numeric(cells if pa.types.is_integer(cells.type) else as_numbers(cells))
        except BadCellError:
            return None

    def _numeric(self, cells: pa.Array) -> pa.Array | None:
        missing = cells.is_null(nan_is_null=True)
        known = cells.filter(pc.invert(missing))
        if not len(known):
            return pa.nulls(len(cells), pa.int64())
        values = pc.if_else(missing, known[0], cells).to_numpy()
        mask = missing.to_numpy(zero_copy_only=False)
        scale = epoch_scale(values.min())
        if scale and scale == epoch_scale(values.max()):
            if values.dtype.kind == "f":
                return pa.array(np.rint(values * scale).astype(np.int64), mask=mask)
            whole = values.astype(np.int64)
            return pa.array(whole * int(scale) if scale >= 1 else whole // 1000, mask=mask)
        if values.min() >= 25_569 and values.max() < 73_051:  # spreadsheet days, 1970 to 2099
            millis = np.rint((values - 25_569) * 86_400_000).astype(np.int64)
            return self._from_wall(pa.array(millis * 1000, mask=mask))
        return None

    def _from_wall(self, wall: pa.Array) -> pa.Array:
        if self.zone.key == "UTC":
            return wall
        local = pd.DatetimeIndex(wall.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
        # An hour that occurs twice is taken as its second time, as Clock does for databases.
        placed = local.tz_localize(
            self.zone, ambiguous=np.zeros(len(wall), bool), nonexistent="shift_backward"
        )
        return pa.array(placed.as_unit("us")).cast(pa.int64())

    def _one_by_one(self, text: pa.Array) -> tuple[pa.Array, pa.Array]:
        """Python reads one cell of each hour; the others differ from it by their seconds."""
        clock = pc.extract_regex(text, _MINUTES).flatten()
        minute, second = (pc.fill_null(part.cast(pa.int64()), 0).to_numpy() for part in clock[1:])
        seconds = 60 * minute + second
        hours = pc.replace_substring_regex(text, _MINUTES, r"\1:00:00", max_replacements=1)
        encoded = pc.fill_null(hours, "").dictionary_encode().indices.to_numpy()
        firsts = np.unique(encoded, return_index=True)[1]
        pairs = []
        for at, written in zip(firsts.tolist(), text.take(firsts).to_pylist(), strict=True):
            try:
                pairs.append(self._readings(written or ""))
            except (ValueError, OverflowError):
                raise BadCellError(at, _UNREADABLE) from None
            except BadCellError as error:
                raise BadCellError(at, str(error)) from None
        later = (seconds - seconds[firsts][encoded]) * SECOND
        days, months = (self._placed([p[way] for p in pairs], encoded, later) for way in (0, 1))
        return days, months

    def _placed(self, moments: list[datetime | None], which: Ints, later: Ints) -> pa.Array:
        micros = [m and to_micros(m if m.tzinfo else m.replace(tzinfo=UTC)) for m in moments]
        given = pc.add(pa.array(micros, pa.int64()).take(which), later)
        zoned = pa.array([bool(moment and moment.tzinfo) for moment in moments], pa.bool_())
        return pc.if_else(zoned.take(which), given, self._from_wall(given))

    def _readings(self, written: str) -> tuple[datetime | None, datetime | None]:
        text = tidy(written)
        if text.casefold() in MISSING:
            return None, None
        if self._pattern:
            moment = datetime.strptime(text, self._pattern)
        elif match := _WRITTEN.fullmatch(text.casefold()):
            return self._from_parts(match, written)
        elif re.fullmatch(r"(19|20)\d{12}", text):
            moment = datetime.strptime(text, "%Y%m%d%H%M%S")
        elif re.fullmatch(r"[\d.]{9,}", text) and (scale := epoch_scale(float(text))):
            moment = from_micros(round(float(text) * scale))
        else:
            moment = datetime.fromisoformat(text + "-01" * bool(re.fullmatch(r"\d{4}-\d\d", text)))
        return moment, moment

    def _from_parts(self, match: re.Match[str], written: str) -> tuple[datetime, datetime]:
        a, b, c = match["a"], match["b"], match["c"]
        if a.isalpha():
            moment = _moment(c, a, b, match)
        elif len(a) == 4:
            moment = _moment(a, b, c, match)
        elif b.isalpha() or (match["mark"] == "." and self.order != "month-first"):
            moment = _moment(c, b, a, match)
        elif len(c) < 4 and self.order is None:
            raise BadCellError(0, "could start with its day, month or year. Give --time-format.")
        elif max(int(a), int(b)) > 12:
            order = "day-first" if int(a) > 12 else "month-first"
            moment = _moment(c, b, a, match) if int(a) > 12 else _moment(c, a, b, match)
            if self.order not in (None, order):
                raise BadCellError(
                    0, f"is {order}, but the dates are {self.order}. Write all alike."
                )
            self.order = order
        else:
            if int(a) != int(b):
                self.ambiguous = self.ambiguous or written
            return _moment(c, b, a, match), _moment(c, a, b, match)
        return moment, moment


def _moment(year: str, month: str, day: str, clock: re.Match[str]) -> datetime:
    def number(part: str) -> int:
        return int(clock[part] or 0)

    hour = number("hour") % 12 + 12 * (clock["half"] == "pm") if clock["half"] else number("hour")
    zone: Any = None
    if clock["utc"] or clock["sign"]:
        offset = timedelta(hours=number("hours"), minutes=number("minutes"))
        zone = timezone(-offset if clock["sign"] == "-" else offset)
    return datetime(
        int(year) if len(year) == 4 else datetime.strptime(year, "%y").year,
        _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month),
        int(day),
        hour,
        number("minute"),
        number("second"),
        int((clock["fraction"] or "").ljust(6, "0")[:6]),
        zone,
    )
