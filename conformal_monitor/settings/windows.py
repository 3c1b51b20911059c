"""Options that cut a log into windows."""

import re
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple, Self

from pydantic import field_validator, model_validator

from conformal_monitor.settings.section import Section, option

_UNITS = {
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours hourly",
    "d": "d day days daily",
    "w": "w wk week weeks weekly",
    "mo": "mo month months monthly",
    "rows": "row rows",
}
_SECONDS = {"s": 1, "min": 60, "h": 3_600, "d": 86_400, "w": 7 * 86_400, "mo": 31 * 86_400}
_HORIZON_WINDOWS = 400


class Length(NamedTuple):
    """A number of seconds, minutes, hours, days, weeks, months or rows."""

    amount: int
    unit: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(\d{0,9})\s*([a-z]+)", text.strip().lower())
        for unit, spellings in _UNITS.items():
            if match and match[2] in spellings.split():
                return cls(int(match[1] or 1), unit)
        raise ValueError(f"Write {text!r} as a whole number and a unit: 15min, 6h, 1d, 1w or 1mo")

    @property
    def seconds(self) -> int:
        """The length without clock changes, and with the longest month."""
        return self.amount * _SECONDS[self.unit]

    def __str__(self) -> str:
        return f"{self.amount}{self.unit}"


class WindowSettings(Section):
    """Windows"""

    rows: int | None = option(None, "Rows in a window.", example=500, ge=1)
    every: str | None = option(
        None, "A window's length in time: 15min, 1h, 1d, 1w, 1mo and so on.", example="1d"
    )
    label_delay: str | None = option(
        None,
        "How far the log must have moved on before a window is audited: 3d, or 500rows.",
        example="3d",
    )
    label_horizon: str | None = option(
        None,
        "How long a window stays open to late and corrected labels, such as 90d or 5000rows "
        "(default: 400 windows).",
        example="90d",
    )
    since: str | None = option(
        None, "Start the first window here, and leave out earlier rows.", example="2026-01-01"
    )
    complete_until: str | None = option(
        None,
        "The log has all rows before this time (or now), so windows close without a later row.",
        example="now",
    )
    segments: list[str] = option(
        [], "Columns whose values are also audited one by one.", example=["region"]
    )

    @property
    def delay_time(self) -> timedelta:
        """``label_delay`` if it is a time, else zero."""
        length = Length.parse(self.label_delay or "0s")
        return timedelta(seconds=0 if length.unit == "rows" else min(length.seconds, 4e9))

    @property
    def delay_rows(self) -> int:
        """``label_delay`` if it is a number of rows, else zero."""
        length = Length.parse(self.label_delay or "0s")
        return length.amount if length.unit == "rows" else 0

    @property
    def horizon_windows(self) -> int:
        """``label_horizon`` as a number of windows."""
        if self.label_horizon is None:
            return _HORIZON_WINDOWS
        length = Length.parse(self.label_horizon)
        if length.unit == "rows":
            return -(-length.amount // (self.rows or 1))
        return -(-length.seconds // Length.parse(self.every or "1d").seconds)

    @field_validator("label_horizon", mode="before")
    @classmethod
    def _horizon(cls, text: Any) -> str | None:
        return None if text is None else str(Length.parse("0s" if text in (0, "0") else str(text)))

    @field_validator("every")
    @classmethod
    def _time_span(cls, text: str | None) -> str | None:
        if text is None:
            return None
        length = Length.parse(text)
        if length.unit == "rows" or not 0 < length.seconds < 4e9:
            raise ValueError("Give a length of time such as 1d; for windows of rows use rows")
        return str(length)

    @field_validator("label_delay")
    @classmethod
    def _delay(cls, text: str | None) -> str | None:
        return None if text in (None, "0") else str(Length.parse(str(text)))

    @field_validator("since", "complete_until", mode="before")
    @classmethod
    def _instant(cls, value: Any) -> Any:
        text = value.isoformat() if isinstance(value, date) else value
        if text not in (None, "now"):
            try:
                datetime.fromisoformat(str(text))
            except ValueError:
                raise ValueError("Write the time as 2026-01-31 or 2026-01-31T12:00") from None
        return text

    @field_validator("segments", mode="before")
    @classmethod
    def _one_or_more(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.rows and self.every:
            raise ValueError("Give either rows or every, not both")
        if self.every and self.label_delay and self.label_delay.endswith("rows"):
            raise ValueError("With windows of time, give label_delay as a time such as 3d")
        horizon = Length.parse(self.label_horizon or "0s")
        if horizon.amount and (self.every if horizon.unit == "rows" else self.rows):
            kind = "time, such as 90d" if self.every else "rows, such as 5000rows"
            raise ValueError(f"Give label_horizon as the windows are given: in {kind}")
        if self.since == "now":
            raise ValueError("Give since as a fixed time such as 2026-01-31")
        return self
