"""Windows of time. One has ended when the log has a later row, never by the clock alone."""

from collections import Counter
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.windows import Window
from conformal_monitor.data.backends.base import Relation
from conformal_monitor.data.parsing.times import iso
from conformal_monitor.data.query.columns import Fields
from conformal_monitor.data.windows.calendar import Calendar
from conformal_monitor.data.windows.cutter import Cutter, numbered
from conformal_monitor.settings.windows import Length

_MOST_EMPTY_WINDOWS = 5_000


class TimeCutter(Cutter):
    def last_ended(self) -> int:
        return self._last_ended

    def last_closed(self) -> int:
        if self._last_ended == self.done or self.complete_until is None:
            return self.done
        return max(self._calendar.ended_by(self.complete_until - self.delay), self.done)

    def window(self, number: int) -> Window:
        return Window(
            number, iso(self._calendar.edge(number - 1)), iso(self._calendar.edge(number))
        )

    def select(self, first: int, last: int, fields: Fields, coded: bool) -> Relation:
        edges = [self._calendar.edge(number) for number in range(first - 1, last + 1)]
        start = max(edges[0], self.since or edges[0])

        def span(rows: Relation) -> str:
            return f"t >= {rows.clock.at(start)} AND t < {rows.clock.at(edges[-1])}"

        rows = self.join.select(fields, edges[0], span, coded)
        if "uid" in fields:
            rows = replace(rows, sql=self.log.engine.keep(rows.sql))
        return numbered(rows, "t", [rows.clock.at(edge) for edge in edges[1:-1]], first)

    def after(self, number: int) -> Json:
        calendar = self._calendar
        return {
            "key": calendar.edge(number),
            "origin": calendar.origin.isoformat(),
            "skipped": calendar.skipped,
            "rows": self._rows_until(number),
        }

    def rows_seen(self) -> None:
        return None

    @cached_property
    def _calendar(self) -> Calendar:
        length = Length.parse(str(self.settings.every))
        if self.position:
            origin = datetime.fromisoformat(self.position["origin"])
            return Calendar(length, self.zone, origin, self.position["skipped"])
        if self.since is not None:
            return Calendar.starting(length, self.zone, self.since, exactly=True)
        if self.times is None:
            raise InputError(f"{self.log.origin} has no rows, and so no windows. Check --data.")
        return Calendar.starting(length, self.zone, self.times.first, exactly=False)

    @cached_property
    def _last_ended(self) -> int:
        if self.position.get("rows") is not None and self._rows_before is not None:
            late = self._rows_before - self.position["rows"]
            if late > 0:
                self.notice(
                    f"{late:,} rows arrived after their windows were audited, and are not counted. "
                    "To wait longer for such rows, raise label_delay."
                )
        if self.complete_until is None or (self.times is None and not self.position):
            return self.done
        last = self._calendar.ended_by(self.complete_until)
        remedy = (
            f"They run from {iso(self._calendar.edge(self.done))} to {iso(self.complete_until)}. "
            "Correct any stray time, or use --since or longer windows."
        )
        if not self.position and last > _MOST_EMPTY_WINDOWS and self._is_mostly_one_gap(last):
            raise InputError(
                f"Most of the {last:,} windows of {self.log.origin} are empty. {remedy}"
            )
        return self.refuse_too_many(last, remedy)

    def _is_mostly_one_gap(self, last: int) -> bool:
        rows = self.join.filtered(self.fields, None)
        low, high = (rows.clock.at(self._calendar.edge(n)) for n in (last // 10, last * 9 // 10))
        between = f"SELECT t FROM ({rows.sql}) r WHERE t >= {low} AND t < {high}"
        return self.log.engine.fetch(between, 1).empty

    @cached_property
    def _rows_before(self) -> int | None:
        """The rows before the first window to audit, if that is cheap to know."""
        skipped = self.log.skipped_rows()
        if skipped is None:
            return None
        start = self._calendar.edge(self.done)
        rows = self.log.relation(self.fields, start)
        early = f"SELECT COUNT(*) AS n FROM ({rows.sql}) r WHERE t < {rows.clock.at(start)}"
        return skipped + int(self.log.engine.fetch(early)["n"].iloc[0])

    def _rows_until(self, number: int) -> int | None:
        """All rows before the end of a window: a later run finds late ones by the difference."""
        if self._rows_before is None:
            return None
        totals = self._totals
        while len(totals) <= number - self.done:
            window = self.done + len(totals)
            is_whole = not self.settings.where and (window > 1 or self.since is None)
            size = self.sizes.get(window) if is_whole else None
            totals.append(totals[-1] + (self._all_sizes[window] if size is None else size))
        return self._rows_before + totals[number - self.done]

    @cached_property
    def _totals(self) -> list[int]:
        return [0]

    @cached_property
    def _all_sizes(self) -> Counter[int]:
        """The new windows' rows, whatever ``where`` and ``since`` leave out."""
        rows = self.log.relation(self.fields, self._calendar.edge(self.done))
        edges = [
            rows.clock.at(self._calendar.edge(n)) for n in range(self.done, self._last_ended + 1)
        ]
        sizes = Counter[int]()
        for at in range(0, len(edges) - 1, 1_000):
            some = edges[at : at + 1_001]
            windows = numbered(rows, "t", some[1:-1], self.done + at + 1)
            found = self.log.engine.fetch(
                f"SELECT win, COUNT(*) AS n FROM ({windows.sql}) r "
                f"WHERE t >= {some[0]} AND t < {some[-1]} GROUP BY win"
            )
            sizes.update(dict(zip(found["win"].tolist(), found["n"].tolist(), strict=True)))
        return sizes
