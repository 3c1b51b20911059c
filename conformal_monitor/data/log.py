"""A prediction log: its windows, their counts and samples of their rows."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np
import pandas as pd

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError, UnusableRowsError, warn
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Label, encode_labels, refuse_reversed
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.data.backends.base import Clock, Order, Relation, search
from conformal_monitor.data.backends.local import LocalSource
from conformal_monitor.data.backends.opening import Sources
from conformal_monitor.data.batches import check_batch, left_behind
from conformal_monitor.data.grouping import group_rows
from conformal_monitor.data.logged_rows import LoggedRows
from conformal_monitor.data.mistakes import (
    about_filter,
    about_join,
    about_overlap,
    ranks_second_class_higher,
)
from conformal_monitor.data.parsing.times import DAY, instant, iso
from conformal_monitor.data.query.columns import Field, find_column, find_scores
from conformal_monitor.data.query.counting import WindowCounter
from conformal_monitor.data.query.inputs import Features, Scorer, values_of
from conformal_monitor.data.query.label_bias import BiasWatch
from conformal_monitor.data.query.label_join import LabelJoin
from conformal_monitor.data.query.plain_frame import PlainFrame
from conformal_monitor.data.query.sampling import fetch_rows
from conformal_monitor.data.rows import Rows, as_objects, labels_of
from conformal_monitor.data.windows.by_rows import RowCutter
from conformal_monitor.data.windows.by_time import TimeCutter
from conformal_monitor.data.windows.cutter import Cutter, define_windows
from conformal_monitor.settings.combined import Settings

__all__ = ["Log", "WindowCounts", "open_log"]

_WINDOWS_A_STATEMENT = 1_000
_ROWS_TO_COMPARE, _SCORES_TO_COMPARE = 50_000, 5_000_000
_ROWS_TO_TELL_DIRECTION = 5_000


def open_log(
    settings: Settings,
    classes: Sequence[Label],
    source: Any = None,
    scorer: Callable[[], Scorer] | None = None,
    exclude_ids: Callable[[], Collection[str]] | None = None,
    position: Json | None = None,
    registered_id: Callable[[], str | None] | None = None,
) -> "Log":
    """The log in ``source``, or else in ``settings.data``, from ``position`` on.

    ``scorer`` is called only if the log has no probabilities, ``exclude_ids`` only if it has ids,
    and ``registered_id`` only if labels are to be joined by an id that no option names.
    """
    with ExitStack() as stack:
        log = Log(settings, tuple(classes), source, position or {}, stack)
        log.connect(scorer, exclude_ids or tuple, registered_id)
        log.resources = stack.pop_all()
    return log


class Log:
    """The rows as they were when the log was opened. A context manager."""

    def __init__(
        self,
        settings: Settings,
        classes: tuple[Label, ...],
        source: Any,
        position: Json,
        stack: ExitStack,
    ) -> None:
        self._settings, self._classes, self._position = settings, classes, position
        self._definition = define_windows(settings, position)
        order: Order = "time" if settings.every or settings.time else "arrival"
        of_labels = None if settings.full_check else position.get("labels")
        self._sources = Sources(
            settings, source, stack, order, position.get("source", {}), True, of_labels
        )
        self._is_empty = not self._sources.log.names
        self._told = 0
        self._awaited: tuple[int, ...] = ()
        self._pointing_right: set[int] = set()  # windows whose scores are clearly not reversed
        self.resources = stack

    def connect(
        self,
        scorer: Callable[[], Scorer] | None,
        exclude_ids: Callable[[], Collection[str]],
        registered_id: Callable[[], str | None] | None,
    ) -> None:
        """Find the columns, and decide where the rows are counted."""
        settings, sources = self._settings, self._sources
        if self._is_empty:
            sources.reading.notice(f"{sources.log.origin} has no rows yet.")
            return
        names, origin = sources.log.names, sources.log.origin
        join = self._join = LabelJoin(settings, sources, bool(settings.every), registered_id)
        join.use_classes(self._classes)
        join.excluded, join.by_time = exclude_ids, "t" in join.fields
        scores = find_scores(settings, sources.log, self._classes)
        fields = join.fields | (scores.fields if scores else {})
        for alias, name in (("rid", "rule_id"), ("stated", "prediction_set")):
            if (found := find_column(name, names, origin)) and (scores or alias == "rid"):
                fields[alias] = Field(found, "text", optional=True)
        segments = {f"s{at}": name for at, name in enumerate(dict.fromkeys(settings.segments))}
        fields |= {
            alias: join.field(name, "text", "--segments") for alias, name in segments.items()
        }
        model = None
        if scores is None:
            if scorer is None:
                raise InputError(
                    f"{origin} has no probabilities. Name their column with --probability."
                )
            loaded = scorer()
            model = loaded, Features.find(join, loaded.columns, fields)
            fields |= model[1].fields()
        sources.bring_together(fields)
        if isinstance(sources.log, LocalSource):
            sources.log.scanner.whole_micros = bool(settings.rows)
            sources.log.scored_features = model[1].headers if model else ()
        self._fields: dict[str, Field] = fields
        bias = BiasWatch(self._position.get("window", 0), self._position.get("labelling"))
        self._counter = WindowCounter(join, scores, segments, model, bias)
        kind = RowCutter if settings.rows else TimeCutter
        self._cutter: Cutter = kind(settings, join, fields, self._position)

    def ignore_logged_rules(self) -> None:
        """For a replay, in which the rules that really served the rows have no part."""
        for alias in ("rid", "stated"):
            self._fields.pop(alias, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self.resources.close()

    def closed_windows(self) -> list[Window]:
        """The windows after the position whose labels are due."""
        numbers = () if self._is_empty else range(self._cutter.done, self._cutter.last_closed())
        if not self._is_empty:
            check_batch(self._cutter)
        if not (numbers or self._is_empty or self._position):
            self._notices(about_filter(self._join, self._settings.where, self._fields))
        self._tell()
        return [self.window(number + 1) for number in numbers]

    def ended_windows(self) -> list[Window]:
        """The windows that have all their rows, but whose labels are not due yet."""
        if self._is_empty:
            return []
        numbers = range(self._cutter.last_closed(), self._cutter.last_ended())
        return [self.window(number + 1) for number in numbers]

    def window(self, number: int) -> Window:
        return self._cutter.window(number)

    def count(
        self, windows: Sequence[Window], default: Rule, rules: Callable[[str], Rule | None]
    ) -> list[WindowCounts]:
        """A row goes to the rule that it logs, if ``rules`` knows it, and else to ``default``."""
        coded, counted = len(self._classes) > 2 or default.own_scores, []
        for some in _batched(windows):
            again = some[0].number <= self._cutter.done
            if not again and (plain := self._plain(some)) and (batch := plain.count(default)):
                counted += batch
                continue
            relation = self._cutter.select(some[0].number, some[-1].number, self._fields, coded)
            if not again:
                unripe = (
                    self._cutter.last_ended() - self._cutter.last_closed()
                    if "lt" in relation.columns
                    else 0
                )
                relation = self._with_lags(relation, some[0].number, unripe)
            batch, sizes = self._counter.count(relation, some, default, rules, again)
            counted += batch
            self._cutter.sizes |= sizes
        self._pointing_right.update(
            each.window.number
            for each in counted
            if not coded and all(map(ranks_second_class_higher, each.by_rule.values()))
        )
        if counted:
            self._look_for_mistakes(counted, default)
        self._tell()
        return counted

    def rows(
        self,
        first: int,
        last: int,
        limit: int | None = None,
        seed: int = 0,
        features: bool = False,
        rule_ids: Sequence[str] = (),
    ) -> Rows:
        """The labelled rows of windows ``first`` to ``last``, or a sample of ``limit`` of them.

        With ``rule_ids``, rows that log another are left out, as are awaited windows.
        """
        if self._is_empty:
            raise InputError(f"{self._sources.log.origin} is empty. Name the log with --data.")
        join, counter, engine = self._join, self._counter, self._sources.log.engine
        fields = dict(self._fields)
        shown = counter.model[1] if counter.model else None
        if features and shown is None:
            shown = Features.find(join, None, fields)
            fields |= shown.fields(optional=True)
        first = max(first, self._cutter.first_readable())
        relation = self._cutter.select(first, max(last, first - 1), fields, coded=True)
        tests = ["code >= 0", *["dropped = 0"] * ("dropped" in relation.columns)]
        if rule_ids and (awaited := [str(n) for n in self._awaited if first <= n <= last]):
            tests.append(f"win NOT IN ({', '.join(awaited)})")
        if rule_ids and "rid" in fields:
            known = ", ".join(map(engine.text, rule_ids))
            tests.append(f"(rid IS NULL OR LOWER(TRIM(rid)) IN ({known}))")
        sql = f"SELECT * FROM ({relation.sql}) r WHERE {' AND '.join(tests)}"
        limit = min(filter(None, [limit, engine.most_rows]), default=None)
        total = (
            int(engine.fetch(f"SELECT COUNT(*) AS n FROM ({sql}) r")["n"].iloc[0]) if limit else 0
        )
        rows = fetch_rows(
            engine, replace(relation, sql=sql), join.order(relation), total, limit, seed
        )
        registered = counter.model[0].inputs if counter.model else ()
        inputs = shown.as_registered(join, registered).of(rows) if shown else pd.DataFrame()
        proba: Any = np.empty((0, len(self._classes)))
        if counter.scores:
            proba = values_of(rows, counter.scores)
        elif counter.model and len(rows):
            proba = counter.model[0](inputs)
        groups, span = group_rows(rows, relation.clock, self._settings)
        return Rows(
            self._classes,
            proba,
            labels_of(join.codes(rows), self._classes),
            inputs if features else None,
            as_objects(rows["uid"]) if "uid" in rows else None,
            origin=self._sources.log.origin,
            groups=groups,
            span=span,
            chances=join.check_chances(rows),
        )

    def await_labels(self, windows: Collection[int]) -> None:
        """These windows have only their early labels, which must not calibrate a rule."""
        self._awaited = tuple(windows)

    def history(self, first: int, last: int) -> LoggedRows:
        """Every row of these windows, with or without a label, for a replay in memory."""
        relation = self._cutter.select(first, last, self._fields, coded=True)
        relation = self._with_lags(relation, first, 0)
        return LoggedRows.fetch(self._counter, relation, self._classes, self._settings)

    def sample(
        self, first: int, last: int, rule: Rule, limit: int, seed: int, rule_ids: Sequence[str]
    ) -> Sample:
        """The rows of :meth:`rows` ready to calibrate a successor to ``rule`` on."""
        rows = self.rows(first, last, limit, seed, rule_ids=rule_ids)
        try:
            return rows.sample(rule.own_scores)
        except InputError as error:
            raise UnusableRowsError(str(error)) from None

    def check_direction(self, first: int, last: int) -> None:
        """Refuse a probability column that is clearly the other class's."""
        if self._pointing_right.issuperset(range(first, last + 1)):
            return
        rows = self.rows(first, last, limit=_ROWS_TO_TELL_DIRECTION)
        if rows.proba is not None:
            codes = encode_labels(rows.labels, self._classes, len(rows))
            refuse_reversed(rows.proba[:, 1], codes, self._classes)

    def position_after(self, window: Window) -> Json:
        cursor = self._cutter.after(window.number)
        return cursor | {
            "window": window.number,
            "definition": self._definition,
            "source": self._sources.log.bookmark(self._fields, cursor["key"]),
            "labels": self._join.labels_bookmark(self._fields, cursor["key"]),
            "stamps": self._stamps,
            "newest": self._cutter.times.newest if self._cutter.times else None,
            "usual_rows": self._cutter.sizes.get(window.number) or self._position.get("usual_rows"),
            "labelling": self._counter.bias.after(window.number),
        }

    def restamped(self, position: Json) -> Json:
        """The same position, with the note that every change so far has been seen."""
        return position | {"stamps": self._stamps}

    def changed(self, audited: Sequence[tuple[Window, str]], full: bool) -> list[Window]:
        """The windows that no longer have their digest. Unless ``full``, metadata may tell."""
        if self._is_empty or (not full and self._is_untouched()):
            return []
        digests = dict(audited)
        readable = [w for w in digests if w.number >= self._cutter.first_readable()]
        now: dict[Window, str] = {}
        for some in _batched(sorted(readable, key=lambda window: window.number)):
            relation = self._cutter.select(some[0].number, some[-1].number, self._fields, False)
            now |= zip(some, self._counter.digests(relation, some), strict=True)
        gone = left_behind(self._cutter, now)
        return [w for w, digest in now.items() if digest != digests[w] and w not in gone]

    def newest(self) -> tuple[int | None, str | None, str | None]:
        """The number of rows so far, the newest row's time, and the newest labelled row's."""
        if self._is_empty:
            return 0, None, None
        times = (
            [self._newest(labelled) for labelled in (False, True)]
            if "t" in self._fields
            else [None, None]
        )
        return self._cutter.rows_seen(), times[0], times[1]

    def _with_lags(self, relation: Relation, first: int, allowed: int) -> Relation:
        """Adds ``late``: the windows that a label came after its own, beyond those ``allowed``."""
        if "lt" not in relation.columns or "t" not in relation.columns:
            return relation
        clock, numbers = (
            relation.clock.of_labels or Clock(),
            range(first, self._cutter.last_ended() + 1),
        )
        ends = [
            instant(end, self._cutter.zone)
            if isinstance(end := self.window(number).end, str)
            else self._cutter.after(number)["key"] + 1
            for number in numbers
        ]
        known_in = search("lt", [clock.at(end) for end in ends], range(first, numbers.stop + 1))
        late = f"CASE WHEN lt IS NOT NULL THEN {known_in} - win - {allowed} END"
        sql = f"SELECT r.*, {late} AS late FROM ({relation.sql}) r"
        return replace(relation, sql=sql, columns=(*relation.columns, "late"))

    def _plain(self, windows: Sequence[Window]) -> PlainFrame | None:
        positions = self._cutter.positions(windows[0].number, windows[-1].number)
        return PlainFrame.find(self._join, self._fields, self._counter.scores, windows, positions)

    def _look_for_mistakes(self, counted: Sequence[WindowCounts], rule: Rule) -> None:
        """Two mistakes of a first audit that its counts alone would not show."""
        if self._position or counted[0].window.number > 1:
            return
        closed = counted[: self._cutter.last_closed()]
        totals = [sum(c.rows for c in each.by_rule.values()) for each in closed]
        if any(c.labelled for each in closed for c in each.by_rule.values()):
            most = min(_ROWS_TO_COMPARE, _SCORES_TO_COMPARE // len(self._classes))
            last = bisect_right(list(accumulate(totals)), most)
            is_local = isinstance(self._sources.log, LocalSource)
            if last and is_local and "uid" not in self._fields and not rule.own_scores:
                plain = self._plain([each.window for each in closed[:last]])
                self._notices(
                    about_overlap(rule, plain.rows(rule) if plain else self.rows(1, last))
                )
        elif sum(totals) and not any(each.unknown_labels for each in closed):
            self._notices(about_join(self._join, self._fields))

    def _notices(self, sentences: Sequence[str]) -> None:
        for sentence in sentences:
            self._sources.reading.notice(sentence)

    def _newest(self, labelled: bool) -> str | None:
        engine, key = self._sources.log.engine, self._position.get("key")
        if not labelled and self._cutter.times:
            return iso(self._cutter.times.newest)
        horizon = instant("now", self._cutter.zone) + DAY
        for since in dict.fromkeys([key, key and key - 7 * DAY, None]):

            def span(rows: Relation, since: int | None = since) -> str:
                later = "" if since is None else f" AND t >= {rows.clock.at(since)}"
                return f"t < {rows.clock.at(horizon)}{later}"

            rows = self._join.select(self._fields, since, span, coded=labelled)
            sql = f"SELECT MAX(t) AS t FROM ({rows.sql}) r" + " WHERE code IS NOT NULL" * labelled
            if pd.notna(newest := engine.fetch(sql)["t"].iloc[0]):
                return iso(rows.clock.read(newest))
        return None

    @cached_property
    def _stamps(self) -> list[str | None]:
        labels = self._sources.labels
        return [self._sources.log.stamp(), labels.stamp() if labels else ""]

    def _is_untouched(self) -> bool:
        (log, labels), before = self._stamps, self._position.get("stamps")
        if not before or labels is None or labels != before[1]:
            return False
        same = log is not None and log == before[0]
        return same or self._sources.log.is_untouched_before(self._fields, self._position["key"])

    def _tell(self) -> None:
        notices = self._sources.reading.notices
        for notice in notices[self._told :]:
            warn(notice)
        self._told = len(notices)


def _batched(windows: Sequence[Window]) -> Iterator[Sequence[Window]]:
    for at in range(0, len(windows), _WINDOWS_A_STATEMENT):
        yield windows[at : at + _WINDOWS_A_STATEMENT]
