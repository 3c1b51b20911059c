"""Windows of a fixed number of cases.

Cases are numbered as ``seq`` from a cursor: the key of the last audited case, and how many cases
with that very key were audited. So numbers stay put when older rows are deleted.
"""

from dataclasses import replace
from functools import cached_property

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.windows import Window
from conformal_monitor.data.backends.base import Relation
from conformal_monitor.data.query.columns import Fields
from conformal_monitor.data.windows.cutter import Cutter, numbered


class RowCutter(Cutter):
    def last_ended(self) -> int:
        remedy = "Use larger windows, or a part of the log."
        return self.refuse_too_many(self.rows_seen() // self._size, remedy)

    def last_closed(self) -> int:
        last = min(self.last_ended(), (self.rows_seen() - self.settings.delay_rows) // self._size)
        while self._by_time and last > self.done and not self._is_due(last):
            last -= 1
        return max(last, self.done)

    def window(self, number: int) -> Window:
        return Window(number, (number - 1) * self._size, number * self._size)

    def select(self, first: int, last: int, fields: Fields, coded: bool) -> Relation:
        start, end = (first - 1) * self._size, last * self._size
        if self._is_dense:
            low, high = start + self._shift, end + self._shift
            tests = [f"pos >= {low}"] * (low > 0) + [f"pos < {high}"] * (end != self._rows_seen)
            rows = self.join.select(fields, low, lambda _: " AND ".join(tests) or "1 = 1", coded)
            edges = range(low + self._size, high, self._size)
            return numbered(rows, "pos", [str(edge) for edge in edges], first)
        rows = self._sequenced(fields, coded, first)
        rows = replace(
            rows, sql=f"SELECT * FROM ({rows.sql}) r WHERE seq >= {start} AND seq < {end}"
        )
        edges = range(start + self._size, end, self._size)
        return numbered(rows, "seq", [str(edge) for edge in edges], first)

    def positions(self, first: int, last: int) -> range | None:
        if not self._is_dense:
            return None
        return range((first - 1) * self._size + self._shift, last * self._size + self._shift)

    def after(self, number: int) -> Json:
        if self._is_dense:
            return {"key": number * self._size + self._shift, "taken": 0}
        key, taken = self._cursors[number]
        is_unique = not self._by_time and self.log.numbers_rows
        cursor: Json = {"key": key + 1, "taken": 0} if is_unique else {"key": key, "taken": taken}
        return cursor | {"earlier": self._marks(number)} if self._by_time else cursor

    def rows_seen(self) -> int:
        return self._rows_seen

    def first_readable(self) -> int:
        known = self.log.knows_order_from()
        if not known:
            return 1
        return -(-(known - self._shift) // self._size) + 1 if self._is_dense else self.done + 1

    @cached_property
    def _size(self) -> int:
        return int(self.settings.rows or 1)

    @cached_property
    def _by_time(self) -> bool:
        return "t" in self.fields

    @cached_property
    def _is_dense(self) -> bool:
        """Whether every row is a case, so that no numbering is needed."""
        if not self._by_time and not self.log.has_order(self.fields):
            raise InputError(
                f"The rows of {self.log.origin} have no order, which windows of rows need. "
                "Name a time column with --time, or a rising whole number with --id."
            )
        return self.log.numbers_rows and not {"t", "uid", "w0"} & set(self.fields)

    @property
    def _key(self) -> int | None:
        return self.position.get("key", self.since)

    @property
    def _taken(self) -> int:
        """The cases from the cursor's key on that are in no new window."""
        return int(self.position.get("taken", 0))

    @property
    def _shift(self) -> int:
        return (self._key or 0) + self._taken - self.done * self._size

    @cached_property
    def _rows_seen(self) -> int:
        if self._is_dense:
            return self.log.rows_from(self.fields, self._key or 0) + (self._key or 0) - self._shift
        if self._by_time and self.times is None:
            return self.done * self._size
        rows = self._sequenced(self.fields, False, self.done + 1)
        sql = f"SELECT COUNT(*) AS n FROM ({rows.sql}) r WHERE seq >= {self.done * self._size}"
        sql += " AND dropped = 0" * ("dropped" in rows.columns)
        return self.done * self._size + int(self.log.engine.fetch(sql)["n"].iloc[0])

    def _is_due(self, number: int) -> bool:
        until = self.complete_until
        return until is not None and self._cursors[number][0] + self.delay <= until

    @cached_property
    def _cursors(self) -> dict[int, tuple[int, int]]:
        """Each new window's last key, and how many cases up to its end have that key."""
        rows = self._sequenced(self.fields, False, self.done + 1)
        key, kept = (
            "t" if self._by_time else "pos",
            " WHERE dropped = 0" * ("dropped" in rows.columns),
        )
        found = self.log.engine.fetch(
            f"SELECT seq, {key}, taken, alike FROM (SELECT seq, {key}, ROW_NUMBER() OVER "
            f"(PARTITION BY {key} ORDER BY seq) AS taken, COUNT(*) OVER (PARTITION BY {key}) "
            f"AS alike FROM ({rows.sql}) r{kept}) r WHERE (seq + 1) % {self._size} = 0"
        )
        if (found["taken"] < found["alike"]).any() and not {"uid", "pos"} & set(rows.columns):
            raise InputError(
                f"Rows of {self.log.origin} share their time across the end of a window, and "
                "nothing else orders them. Name an id column with --id, or use --every."
            )
        read = rows.clock.read if self._by_time else int
        return {
            (int(seq) + 1) // self._size: (read(value), int(taken))
            for seq, value, taken, _ in found.itertuples(index=False)
        }

    def _marks(self, number: int) -> list[tuple[int, int]]:
        """The last keys of some windows, ever sparser going back, to read open windows from."""
        steps = (2**power for power in range(number.bit_length()))
        wanted = {(number // step - back) * step for step in steps for back in range(3)}
        stored = dict(self.position.get("earlier", ()))
        known = stored | {own: self._cursors[own][0] for own in wanted if own in self._cursors}
        return [(own, key) for own, key in sorted(known.items()) if own in wanted]

    @cached_property
    def _kept(self) -> dict[str, Relation]:
        return {}

    def _sequenced(self, fields: Fields, coded: bool, first: int) -> Relation:
        """The cases from the start of window ``first`` on, and perhaps some before."""
        with_past = first <= self.done
        marks = self.position.get("earlier", ()) if with_past else ()
        start = max((key for number, key in marks if number < first), default=None)
        name = repr((fields, coded or "uid" in fields, with_past, start))
        if name not in self._kept:
            past = [self._numbered_from_cursor(fields, coded, True, start)] if with_past else []
            rows = self._numbered_from_cursor(fields, coded, False, self._key)
            sql = " UNION ALL ".join(part.sql for part in [rows, *past])
            self._kept[name] = replace(rows, sql=self.log.engine.keep(sql))
        return self._kept[name]

    def _numbered_from_cursor(
        self, fields: Fields, coded: bool, backwards: bool, start: int | None
    ) -> Relation:
        """The rows from the key ``start`` on. One that is dropped gets the next case's number."""

        def span(rows: Relation) -> str:
            at = rows.clock.at if self._by_time else str
            name = "t" if self._by_time else "pos"
            tests = [] if start is None else [f"{name} >= {at(start)}"]
            if backwards and self._key is not None:
                tests.append(f"{name} < {at(self._key)}")
            if self.times and not backwards:
                tests.append(f"t < {at(self.times.newest + 1)}")
            return " AND ".join(tests) or "1 = 1"

        # Without times, the first row of a repeated id may be in any file.
        read_all = "uid" in fields and not self._by_time
        rows = self.join.select(fields, None if read_all else start, span, coded)
        counts = "CASE WHEN dropped = 0 THEN 1 ELSE 0 END" if "dropped" in rows.columns else "1"
        keys = self.join.order(rows).split(", ") + ["dropped"] * ("dropped" in rows.columns)
        order = ", ".join(name + " DESC" * backwards for name in keys)
        so_far = f"SUM({counts}) OVER (ORDER BY {order} ROWS UNBOUNDED PRECEDING)"
        base = self.done * self._size - self._taken
        seq = f"{base} - {so_far}" if backwards else f"{base} + {so_far} - {counts}"
        sql = (
            f"SELECT r.*, CAST({seq} AS {self.log.engine.integer_type}) AS seq FROM ({rows.sql}) r"
        )
        return replace(rows, sql=sql, columns=(*rows.columns, "seq"))
