"""A log's rows as cases: filtered, each id once, with the labels of both sources."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import UNLABELLED, Floats, Ints, Label
from conformal_monitor.core.label_chance import REMEDY, are_wrong, described
from conformal_monitor.data.backends.base import Relation
from conformal_monitor.data.backends.label_files import LabelFiles
from conformal_monitor.data.backends.opening import Sources
from conformal_monitor.data.limits import MOST_LABEL_SPELLINGS
from conformal_monitor.data.parsing.labels import LabelReader, fold, tidy
from conformal_monitor.data.query.columns import Field, Fields, Kind, find_column, require_column
from conformal_monitor.settings.log import LogSettings

UNKNOWN = -2  # in ``code``, this and each number below it is a label that is no class
REPEAT, REFERENCE = 1, 2  # in ``dropped``, why a row does not count

_IS_LATEST = "latest IS NULL OR lt = latest"

Span = Callable[[Relation], str]


def everything(_: Relation) -> str:
    return "1 = 1"


class LabelJoin:
    """The aliases: ``y`` label as written, ``uid`` id, ``t`` time, ``w0``... filtered columns.

    ``lt`` is the time of the label, and ``ch`` its chance of being picked.
    """

    def __init__(
        self,
        settings: LogSettings,
        sources: Sources,
        needs_time: bool,
        registered_id: Callable[[], str | None] | None = None,
    ) -> None:
        self._settings, self.sources = settings, sources
        self.reader = LabelReader(())
        self.excluded: Callable[[], Collection[str]] = tuple
        self.by_time = False
        self._unknown: dict[str | float, tuple[int, str]] = {}  # code and text, by folded text
        self.fields: Fields = {}
        self._since: int | None = None  # the earliest key for which labels were asked
        self._labels: Relation | None = None
        log, labels = sources.log, sources.labels
        label, id_name = settings.label or "label", settings.id
        if labels and not id_name:
            id_name = _usual_id(sources, registered_id and registered_id())
        if labels is None:
            self.fields["y"] = replace(self.field(label, "label", "--label"), optional=True)
        elif own := find_column(label, log.names, log.origin):
            self.fields["y"] = Field(own, "label", optional=True)
        if id_name:
            self.fields["uid"] = self.field(id_name, "id", "--id")
        if settings.time or needs_time:
            usual = "timestamp" if find_column("timestamp", log.names, log.origin) else "time"
            self.fields["t"] = self.field(settings.time or usual, "time", "--time")
        for at, name in enumerate(settings.where):
            self.fields[f"w{at}"] = self.field(name, "text", "--where")
        self.label_fields = sources.label_fields
        if labels and labels.names:
            for alias, name, flag in (("uid", str(id_name), "--id"), ("y", label, "--label")):
                found = require_column(name, labels.names, labels.origin, f"Name it with {flag}.")
                self.label_fields[alias] = Field(found, "id" if alias == "uid" else "label")
        if settings.label_time:
            self._about_labels(settings.label_time, "lt", "time", "--label-time")
        if settings.label_chance:
            self._about_labels(settings.label_chance, "ch", "score", "--label-chance")

    def _about_labels(self, name: str, alias: str, kind: Kind, flag: str) -> None:
        """A column that may come with the labels, with the predictions, or with both."""
        log, labels = self.sources.log, self.sources.labels
        apart = labels and find_column(name, labels.names, labels.origin)
        if apart:
            self.label_fields[alias] = Field(apart, kind, optional=True)
        is_awaited = labels is not None and not labels.names
        in_log = find_column(name, log.names, log.origin)
        # Times of two sources may be of two types, which no engine compares.
        if not (apart or is_awaited) or (in_log and not (apart and kind == "time")):
            self.fields[alias] = replace(self.field(name, kind, flag), optional=True)

    def field(self, name: str, kind: Kind, flag: str) -> Field:
        log = self.sources.log
        return Field(require_column(name, log.names, log.origin, f"Name it with {flag}."), kind)

    def use_classes(self, classes: Sequence[Label]) -> None:
        self.reader = LabelReader(classes)

    def filtered(self, fields: Fields, since: int | None) -> Relation:
        """The rows that ``where`` lets through."""
        relation, engine = self.sources.log.relation(fields, since), self.sources.log.engine
        tests = []
        for at, value in enumerate(self._settings.where.values()):
            plain = value.strip().removesuffix(".0")
            spellings = {plain, f"{plain}.0", {"true": "1", "false": "0"}.get(plain.lower(), plain)}
            listed = ", ".join(f"LOWER({engine.text(text)})" for text in sorted(spellings))
            tests.append(f"LOWER(TRIM(w{at})) IN ({listed})")
        return _where(relation, " AND ".join(tests)) if tests else relation

    def order(self, relation: Relation) -> str:
        """The log's order, which is the same on every engine unless whole rows tie."""
        keys = ["t", "uid", "pos"] if self.by_time else ["pos", "t", "uid"]
        return ", ".join(key for key in keys if key in relation.columns)

    def spellings(self, fields: Fields, since: int | None, span: Span) -> dict[str, int]:
        """How often each label is written for the rows of a span."""
        rows, answers = self.filtered(fields, since), self._answers(since)
        return self._spellings(_labelled(rows, _where(rows, span(rows)), answers))

    def select(self, fields: Fields, since: int | None, span: Span, coded: bool) -> Relation:
        """The span's rows. With ids, or if ``coded``, ``code`` stands in for ``y``.

        With ids there are also ``dropped``, and ``clash`` for a case whose labels disagree.
        """
        rows = self.filtered(fields, since)
        inside = _where(rows, span(rows))
        if "uid" not in fields and not coded and not {"ch", "lt"} & set(fields):
            return inside
        answers = self._answers(since)
        code = self._code(self._spellings(_labelled(rows, inside, answers)))
        others = [name for name in rows.columns if name != "y"]
        listed, own = ", ".join(others), code if "y" in fields else self._code(())
        if "uid" not in fields:
            sql = f"SELECT {listed}, {own} AS code FROM ({inside.sql}) r"
            return Relation(sql, (*others, "code"), rows.clock)
        # Named subqueries, since some databases allow no WITH inside another statement.
        tables = f"({self._numbered_repeats(rows, inside, others, own)}) predictions"
        clash, label, clock = "low <> high", "low", rows.clock
        columns = {name: name for name in others}
        if answers:
            tables += f" LEFT JOIN ({_labels_by_id(answers, inside, code)}) labels ON uid = late_id"
            clash += " OR late_low <> late_high OR low <> late_low"
            label = "COALESCE(low, late_low)"
            if "lt" in answers.columns:  # a label with a time corrects the log's own
                clash = "COALESCE(late_low, low) <> COALESCE(late_high, high)"
                label, columns["lt"] = "COALESCE(late_low, low)", "late_lt"
                clock = replace(clock, of_labels=answers.clock.of_labels)
            if "ch" in answers.columns:
                columns["ch"] = "COALESCE(late_ch, ch)" if "ch" in others else "late_ch"
        listed = ", ".join(f"{expression} AS {name}" for name, expression in columns.items())
        sql = (
            f"SELECT {listed}, CASE WHEN {clash} THEN NULL ELSE {label} END AS code, "
            f"CASE WHEN {clash} THEN 1 ELSE 0 END AS clash, CASE WHEN nth > 1 THEN {REPEAT} "
            f"WHEN {self._is_reference} THEN {REFERENCE} ELSE 0 END AS dropped "
            f"FROM {tables} WHERE {span(rows)}"
        )
        return Relation(sql, (*columns, "code", "clash", "dropped"), clock)

    def labels_bookmark(self, fields: Fields, key: int) -> Json:
        """What a later run needs in order to skip the label files of rows before ``key``."""
        labels = self.sources.labels
        if not (self.by_time and self.label_fields and isinstance(labels, LabelFiles)):
            return {}
        return labels.bookmark_among(self.sources.log, fields, self._since, self.label_fields, key)

    def codes(self, rows: pd.DataFrame) -> Ints:
        """Each fetched row's class position, ``UNLABELLED``, or its own code for an unknown one."""
        if "code" in rows:
            return codes_of(rows, self.reader)
        at, found = pd.factorize(rows["y"])
        return np.array([*map(self._code_of, found.tolist()), UNLABELLED], dtype=np.int64)[at]

    def check_chances(self, rows: pd.DataFrame) -> Floats | None:
        """The chances of fetched rows or groups. Every labelled one must have a usable one."""
        if "ch" not in rows:
            return None
        chances = np.asarray(rows["ch"].astype(float), np.float64)
        if (wrong := are_wrong(chances, np.maximum(self.codes(rows), UNLABELLED))).any():
            at, count = int(wrong.argmax()), rows["n"][wrong].sum() if "n" in rows else wrong.sum()
            where = f" of window {rows['win'].iloc[at]}" if "win" in rows else ""
            raise InputError(
                f"Column {self._settings.label_chance!r} is {described(chances[at])} in a labelled "
                f"row{where}, and cannot be used in {int(count):,} of them. {REMEDY}"
            )
        return chances

    def unknown_texts(self) -> dict[int, str]:
        """The labels met so far that are no class, by their code."""
        return dict(self._unknown.values())

    def _numbered_repeats(
        self, rows: Relation, inside: Relation, columns: Sequence[str], code: str
    ) -> str:
        """The ``nth`` row of each id, with the lowest and highest code among that id's rows."""
        listed, same_id = ", ".join(columns), "OVER (PARTITION BY uid)"
        scores = [name for name in columns if name[0] == "p" and name[1:].isdigit()]
        order = ", ".join([self.order(rows), *scores])
        with_id, counting = _same_ids(rows, inside), code
        if "lt" in columns:
            with_id, counting = (
                _with_latest(with_id, code),
                f"CASE WHEN {_IS_LATEST} THEN {code} END",
            )
        shared = {"lt": "latest AS lt", "ch": f"COALESCE(ch, MIN(ch) {same_id}) AS ch"}
        of_id = ", ".join(shared.get(name, name) for name in columns)
        return (
            f"SELECT {of_id}, ROW_NUMBER() OVER (PARTITION BY uid ORDER BY {order}) AS nth, "
            f"MIN({counting}) {same_id} AS low, MAX({counting}) {same_id} AS high "
            f"FROM ({with_id}) with_id UNION ALL "
            f"SELECT {listed}, 1, {code}, {code} FROM ({inside.sql}) without_id WHERE uid IS NULL"
        )

    def _code_of(self, label: object) -> int:
        if (code := self.reader.find(label)) is not None:
            return code
        return self._unknown.setdefault(fold(label), (UNKNOWN - len(self._unknown), tidy(label)))[0]

    def _answers(self, since: int | None) -> Relation | None:
        """The labels of all rows that this run has asked for, so that its statements agree."""
        labels = self.sources.labels
        if not (labels and self.label_fields):
            return None
        since = since if self.by_time else None
        is_earlier = self._since is not None and (since is None or since < self._since)
        if self._labels is None or is_earlier:
            self._since, self._labels = since, labels.relation(self.label_fields, since)
        return self._labels

    @cached_property
    def _is_reference(self) -> str:
        ids = self.excluded()
        return self.sources.log.engine.among("uid", ids) if ids else "1 = 0"

    def _spellings(self, statements: Sequence[str]) -> dict[str, int]:
        if not statements:
            return {}
        engine = self.sources.log.engine
        texts = " UNION ALL ".join(
            f"SELECT {engine.as_text('y')} AS y FROM ({sql}) r" for sql in statements
        )
        found = engine.fetch(
            f"SELECT y, COUNT(*) AS n FROM ({texts}) r WHERE y IS NOT NULL GROUP BY y",
            MOST_LABEL_SPELLINGS + 1,
        )
        if len(found) > MOST_LABEL_SPELLINGS:
            raise InputError(
                f"The label column has over {MOST_LABEL_SPELLINGS:,} different values, the limit. "
                "Check that --label names classes, not ids or measurements."
            )
        return dict(zip(found["y"], found["n"].tolist(), strict=True))

    def _code(self, spellings: Collection[str]) -> str:
        engine = self.sources.log.engine
        found = {text: self._code_of(text) for text in sorted(spellings)}
        branches = [
            f"WHEN {engine.text(text)} THEN {code}"
            for text, code in found.items()
            if code != UNLABELLED
        ]
        if not branches:
            return f"CAST(NULL AS {engine.integer_type})"
        return f"CASE {engine.as_text('y')} {' '.join(branches)} END"


def codes_of(rows: pd.DataFrame, reader: LabelReader) -> Ints:
    """As ``LabelJoin.codes``, but without telling unknown labels apart."""
    if "code" in rows:
        return np.asarray(rows["code"].astype(float).fillna(UNLABELLED), np.int64)
    at, found = pd.factorize(rows["y"])
    codes = [UNKNOWN if code is None else code for code in map(reader.find, found.tolist())]
    return np.array([*codes, UNLABELLED], dtype=np.int64)[at]


def _usual_id(sources: Sources, registered: str | None) -> str:
    """The id column that the model was registered with, if the log and the labels have it."""
    sides = [side for side in (sources.log, sources.labels) if side and side.names]
    if registered and all(find_column(registered, side.names, side.origin) for side in sides):
        return registered
    return "id"


def _labelled(rows: Relation, inside: Relation, answers: Relation | None) -> list[str]:
    """Statements whose ``y`` may become the label of a row ``inside``."""
    statements = [inside.sql] if "y" in rows.columns else []
    if "uid" in rows.columns and statements:
        statements = [_same_ids(rows, inside), _where(inside, "uid IS NULL").sql]
    return statements + ([_same_ids(answers, inside)] if answers else [])


def _labels_by_id(labels: Relation, inside: Relation, code: str) -> str:
    wanted, counting, more = _same_ids(labels, inside), code, ""
    if "lt" in labels.columns:
        wanted, counting = _with_latest(wanted, code), f"CASE WHEN {_IS_LATEST} THEN {code} END"
        more += ", MAX(latest) AS late_lt"
    if "ch" in labels.columns:
        more += ", MIN(ch) AS late_ch"
    return (
        f"SELECT uid AS late_id, MIN({counting}) AS late_low, MAX({counting}) AS late_high{more} "
        f"FROM ({wanted}) wanted GROUP BY uid"
    )


def _with_latest(rows: str, code: str) -> str:
    """Adds the time of each id's ``latest`` label."""
    latest = f"MAX(CASE WHEN {code} IS NOT NULL THEN lt END) OVER (PARTITION BY uid)"
    return f"SELECT timed.*, {latest} AS latest FROM ({rows}) timed"


def _where(relation: Relation, condition: str) -> Relation:
    return replace(relation, sql=f"SELECT * FROM ({relation.sql}) r WHERE {condition}")


def _same_ids(rows: Relation, inside: Relation) -> str:
    return _where(rows, f"uid IN (SELECT uid FROM ({inside.sql}) i)").sql
