"""What windows of rows and windows of time have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.windows import Window
from conformal_monitor.data.backends.base import Relation, search
from conformal_monitor.data.limits import MOST_WINDOWS
from conformal_monitor.data.parsing.times import DAY, SECOND, instant, iso
from conformal_monitor.data.query.columns import Fields
from conformal_monitor.data.query.label_join import LabelJoin
from conformal_monitor.data.windows.strays import find_strays
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.windows import Length


def define_windows(settings: Settings, position: Json) -> Json:
    if not settings.rows and not settings.every:
        raise InputError(
            "No windows are defined. Give --rows N, or --time COLUMN with --every 1d or the like."
        )
    if settings.rows and not settings.time and (settings.since or settings.delay_time):
        raise InputError(
            "since, and a label_delay in time, need the rows' times. Name their column with "
            "--time, or give the delay in rows, such as 500rows."
        )
    definition: Json = {"where": dict(sorted(settings.where.items()))}
    if settings.rows:
        definition |= {"rows": settings.rows, "by_time": bool(settings.time)}
    else:
        definition |= {"every": settings.every, "timezone": settings.timezone}
    if position.get("definition", definition) != definition:
        raise InputError(
            f"The window definition has changed: this model was audited with "
            f"{_as_flags(position['definition'])}, and now with {_as_flags(definition)}. Rows "
            "would be counted twice or not at all. Go back, or register the model under a new name."
        )
    return definition


def _as_flags(definition: Json) -> str:
    if "rows" in definition:
        flags = (
            f"--rows {definition['rows']} {'and' if definition['by_time'] else 'without'} --time"
        )
    else:
        flags = f"--every {definition['every']} --timezone {definition['timezone']}"
    return flags + "".join(
        f" --where {name}={value}" for name, value in definition["where"].items()
    )


class Times(NamedTuple):
    """``first`` serves only a log that has neither a position nor ``since``."""

    first: int
    newest: int


class Cutter(ABC):
    """``fields`` are those that counting reads; ``done`` windows are in the ledger already."""

    def __init__(self, settings: Settings, join: LabelJoin, fields: Fields, position: Json) -> None:
        self.settings, self.join, self.fields, self.position = settings, join, fields, position
        self.log, self.notice = join.sources.log, join.sources.reading.notice
        self.zone = ZoneInfo(settings.timezone)
        self.done: int = position.get("window", 0)
        self.since = instant(settings.since, self.zone) if settings.since else None
        self.sizes: dict[int, int] = {}  # of windows that were counted, with their dropped rows
        self.delay = int(settings.delay_time.total_seconds()) * 1_000_000

    @abstractmethod
    def last_ended(self) -> int: ...

    @abstractmethod
    def last_closed(self) -> int:
        """The last window whose labels are due."""

    @abstractmethod
    def window(self, number: int) -> Window: ...

    @abstractmethod
    def select(self, first: int, last: int, fields: Fields, coded: bool) -> Relation:
        """The cases of these windows, with their window's number as ``win``."""

    @abstractmethod
    def after(self, number: int) -> Json:
        """Where to go on after a window. No row with a key below its ``key`` is still needed."""

    @abstractmethod
    def rows_seen(self) -> int | None: ...

    def positions(self, first: int, last: int) -> range | None:
        """The ``pos`` of these windows' rows, if they simply follow one another."""
        return None

    def first_readable(self) -> int:
        """The first window whose rows can still be told from the others."""
        return 1

    @cached_property
    def times(self) -> Times | None:
        """The times of the rows that are not audited yet; None if there are none."""
        if "t" not in self.fields:
            return None
        start = self.position.get("key", self.since)
        rows = self.join.filtered(self.fields, start)
        times = self._times_until_now(rows, start)
        return times and self._without_strays(rows, start, times)

    def _without_strays(self, rows: Relation, start: int | None, times: Times) -> Times | None:
        settings, engine = self.settings, self.log.engine
        if settings.complete_until and instant(settings.complete_until, self.zone) >= times.newest:
            return times
        length = Length.parse(settings.every).seconds * SECOND if settings.every else None
        usual = settings.rows or self.position.get("usual_rows") or 0
        start = times.first if start is None else start
        if (strays := find_strays(engine, rows, start, times.newest, length, usual)) is None:
            return times
        self.notice(
            f"{strays.rows:,} rows of {self.log.origin}, from {iso(strays.first)}, are far ahead "
            "of the others. They close no window until more rows follow. Correct their times, or "
            "if the log really is whole up to then, say so with --complete-until."
        )
        span = f"t >= {rows.clock.at(start)} AND t < {rows.clock.at(strays.first)}"
        newest = engine.fetch(f"SELECT MAX(t) AS t FROM ({rows.sql}) r WHERE {span}")["t"].iloc[0]
        return None if pd.isna(newest) else Times(times.first, rows.clock.read(newest))

    def _times_until_now(self, rows: Relation, start: int | None) -> Times | None:
        fetch = self.log.engine.fetch
        later = "1 = 1" if start is None else f"t >= {rows.clock.at(start)}"
        if not fetch(f"SELECT t FROM ({rows.sql}) r WHERE t IS NULL", 1).empty:
            raise self._no_time(rows)
        horizon = instant("now", self.zone) + DAY  # a day allows for a mistaken time zone
        known = None if self.settings.where else self.log.fresh_times(self.fields)
        if known and known[1] <= horizon:
            return None if start is not None and known[1] < start else Times(*known)
        extent = f"SELECT MIN(t) AS low, MAX(t) AS high FROM ({rows.sql}) r WHERE {later}"
        first, newest = fetch(extent).iloc[0]
        if pd.notna(newest) and rows.clock.read(newest) > horizon:
            self.notice(
                f"{self.log.origin} has rows in the future, up to {iso(rows.clock.read(newest))}. "
                "They close no window, and wait for their time. Check the clock that wrote them."
            )
            first, newest = fetch(f"{extent} AND t < {rows.clock.at(horizon)}").iloc[0]
        return None if pd.isna(newest) else Times(rows.clock.read(first), rows.clock.read(newest))

    @cached_property
    def complete_until(self) -> int | None:
        """The time up to which the log has all its rows."""
        stated = self.settings.complete_until
        known = [instant(stated, self.zone)] if stated else []
        return max(known + ([self.times.newest] if self.times else []), default=None)

    def refuse_too_many(self, last: int, remedy: str) -> int:
        if last - self.done > MOST_WINDOWS:
            raise InputError(
                f"{self.log.origin} has {last - self.done:,} windows to audit, and the limit for "
                f"one run is {MOST_WINDOWS:,}. {remedy}"
            )
        return max(last, self.done)

    def _no_time(self, rows: Relation) -> InputError:
        place = f"a row of {self.log.origin}"
        if "pos" in rows.columns and self.log.numbers_rows:
            found = self.log.engine.fetch(
                f"SELECT MIN(pos) AS pos FROM ({rows.sql}) r WHERE t IS NULL"
            )
            place = self.log.place(int(found["pos"].iloc[0]))
        return InputError(
            f"In {place}, the time in column {self.fields['t'].name!r} is missing or unreadable, "
            "so the row belongs to no window. Fill it in, or remove the row."
        )


def numbered(relation: Relation, key: str, inner_edges: Sequence[str], first: int) -> Relation:
    window = search(key, inner_edges, range(first, first + len(inner_edges) + 1))
    sql = f"SELECT r.*, {window} AS win FROM ({relation.sql}) r"
    return replace(relation, sql=sql, columns=(*relation.columns, "win"))
