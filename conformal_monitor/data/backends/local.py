"""Files and frames as one log."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Self

import pandas as pd
from pyarrow.types import is_floating

from conformal_monitor.core.formats import Json
from conformal_monitor.data.backends.arrival import Arrivals, FileSpan
from conformal_monitor.data.backends.audited_files import AuditedFiles, DatedFiles
from conformal_monitor.data.backends.base import Order, Relation, Source, search
from conformal_monitor.data.backends.files import Extent, File, joint_stamp
from conformal_monitor.data.backends.landmarks import Landmarks, Sequel
from conformal_monitor.data.backends.scans import MOST_TELLING_COLUMNS, LocalEngine, Scanner
from conformal_monitor.data.parsing.detect import explained
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.parsing.times import TimeReader, instant
from conformal_monitor.data.parsing.typed import PandasTable, ParquetTable
from conformal_monitor.data.parsing.values import list_length
from conformal_monitor.data.query.columns import Fields, find_column, fold_name


class LocalSource(Source):
    engine: LocalEngine
    numbers_rows = True

    def __init__(
        self,
        engine: LocalEngine,
        origin: str,
        files: Sequence[File],
        reading: Reading,
        times: TimeReader,
        order: Order,
        bookmark: Json,
        stated: Mapping[str, Extent] | None = None,
    ) -> None:
        """``stated`` has every file's times, by path, if they are known without reading it."""
        self.engine, self.origin, self._files = engine, origin, files
        times.order = times.order or bookmark.get("date_order")
        self.scanner = Scanner(engine, reading, times)
        self._index: Arrivals | AuditedFiles
        if order == "arrival":
            self._index = Arrivals(files, bookmark, reading.notice)
        elif stated:
            self._index = DatedFiles(files, stated, bookmark)
        else:
            self._index = AuditedFiles(files, bookmark)
        self._frame: pd.DataFrame | None = None
        self._is_ordered = True
        self._stored_landmarks: Json = bookmark.get("landmarks", {})
        self._new_landmarks: Json | None = None
        self.sequel: Sequel | None = None  # known once a log in order of arrival has been read
        self.scored_features: Sequence[str] = ()  # of a frame, whose features are in no field
        self._runs: list[tuple[File, FileSpan]] = []
        self._extents: dict[str, Extent] | None = None

    @classmethod
    def of_table(
        cls,
        engine: LocalEngine,
        table: Reader,
        reading: Reading,
        times: TimeReader,
        order: Order,
        bookmark: Json,
    ) -> Self:
        # Nothing tells whether a frame has changed, so it always counts as just written.
        file = File(None, "", "", table.origin, 0, instant("now", times.zone))
        source = cls(engine, table.origin, [file], reading, times, order, bookmark)
        source.scanner.tables[file.path] = table
        source._frame = table.frame if isinstance(table, PandasTable) else None
        source._is_ordered = table.is_ordered
        return source

    @classmethod
    def of_periods(
        cls,
        engine: LocalEngine,
        periods: Sequence[tuple[Reader, Extent]],
        reading: Reading,
        times: TimeReader,
        bookmark: Json,
    ) -> Self:
        """A table in periods of time, each of which is only fetched if it is needed."""
        origin, now = periods[0][0].origin, instant("now", times.zone)
        files = [File(None, str(at), str(at), origin, 0, now) for at in range(len(periods))]
        stated = {file.path: extent for file, (_, extent) in zip(files, periods, strict=True)}
        source = cls(engine, origin, files, reading, times, "time", bookmark, stated)
        source.scanner.tables |= {str(at): table for at, (table, _) in enumerate(periods)}
        source._is_ordered = periods[0][0].is_ordered
        return source

    @cached_property
    def names(self) -> list[str]:
        names = self._names(self._index.fresh)
        for file in sorted(self._files, key=lambda file: -file.modified):
            names = names or self._names([file])
        return names

    def relation(self, fields: Fields, since: int | None = None) -> Relation:
        self._find_runs(fields, since)
        by_file: dict[File, list[FileSpan]] = {}
        for file, run in self._runs:
            by_file.setdefault(file, []).append(run)
        scan = self.scanner.scan(list(by_file), fields)
        expressions = dict(scan.expressions)
        if self._is_ordered:
            places = [_positions(runs) for runs in by_file.values()] or ["file_row_number"]
            numbers = [str(at) for at in range(1, len(places))]
            expressions["pos"] = search("file_index", numbers, places)
        listed = ", ".join(f"{expression} AS {alias}" for alias, expression in expressions.items())
        # Rows before a file's first needed run have no pos here, and are not wanted.
        tests = [f"file_row_number >= {runs[0].first}" for runs in by_file.values()]
        wanted = search("file_index", [str(at) for at in range(1, len(tests))], tests or ["true"])
        is_partial = any(runs[0].first for runs in by_file.values())
        sql = f"SELECT {listed} FROM {scan.table}" + f" WHERE {wanted}" * is_partial
        return Relation(sql, tuple(expressions), scan.clock)

    @property
    def is_one_table(self) -> bool:
        """Whether it is a frame, or a file that was named itself, and so may be just a batch."""
        return len(self._files) == 1 and self._files[0].shown == self.origin

    @property
    def may_grow(self) -> bool:
        """Whether the next run can find these rows again, which it cannot of a frame."""
        return self._files[0].system is not None

    @property
    def left_waiting(self) -> int:
        return self._index.left_waiting if isinstance(self._index, Arrivals) else 0

    def has_order(self, fields: Fields) -> bool:
        return self._is_ordered

    def holds_text(self, name: str) -> bool:
        return name in self.scanner.text_names

    def blurs_gaps(self) -> bool:
        return any(table.blurs_gaps for table in self.scanner.tables.values())

    def list_length(self, name: str) -> int | None:
        for table in map(self.scanner.table, [*self._index.fresh, *reversed(self._files)]):
            if (own := find_column(name, table.names, table.origin)) is None:
                continue
            if isinstance(table, ParquetTable) and is_floating(table.schema.field(own).type):
                return None
            if isinstance(table, PandasTable):
                return list_length(PandasTable(table.frame.head(_ROWS_TO_PEEK)).array(own))
            with explained(table.origin):
                if first := next(table.batches([own]), None):
                    return list_length(first[0])
        return None

    @property
    def has_own_features(self) -> bool:
        return self._frame is not None

    def own_features(self, rows: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame | None:
        return self._of_frame(rows["pos"] - self._frame_start, names)

    def frame_slice(self, positions: range, names: Sequence[str]) -> pd.DataFrame | None:
        """Those rows and columns, if they are all in a pandas frame."""
        start, stop = positions.start - self._frame_start, positions.stop - self._frame_start
        if self._frame is None or start < 0 or stop > len(self._frame):
            return None
        labels = {str(label): at for at, label in enumerate(self._frame.columns)}
        if not labels.keys() >= set(names):
            return None
        return self._frame.iloc[start:stop, [labels[name] for name in names]]

    @property
    def _frame_start(self) -> int:
        """The ``pos`` of a frame's first row, before which there may be earlier batches."""
        return self._runs[-1][1].pos - self._runs[-1][1].first if self._runs else 0

    def _of_frame(self, numbers: "pd.Series[int]", names: Sequence[str]) -> pd.DataFrame | None:
        if self._frame is None:
            return None
        frame = (
            self._frame if set(names) <= set(map(str, self._frame)) else self._frame.reset_index()
        )
        labels = [str(label) for label in frame.columns]
        chosen = frame.iloc[numbers.to_numpy(), [labels.index(name) for name in names]]
        return chosen.reset_index(drop=True)

    def place(self, pos: int) -> str:
        for file, run in self._runs:
            if run.pos <= pos < run.pos + run.rows:
                return f"data row {pos - run.pos + run.first + 1:,} of {file.shown}"
        return super().place(pos)

    def bookmark(self, fields: Fields, key: int) -> Json:
        if isinstance(self._index, Arrivals):
            remembered = {k: v for file in self._files for k, v in file.remembered().items()}
            return self._index.bookmark(key) | remembered | self._landmarks_to_store(fields)
        bookmark = self._index.bookmark(key, self._fresh_extents(fields))
        return bookmark | {"date_order": self.scanner.times.order}

    def stamp(self) -> str:
        return joint_stamp(self._files)

    def is_untouched_before(self, fields: Fields, key: int) -> bool:
        if isinstance(self._index, Arrivals):
            return self._index.untouched
        index = self._index
        extents = self._fresh_extents(fields).values()
        return index.intact and index.holds_all_audited and all(e.first >= key for e in extents)

    def fresh_times(self, fields: Fields) -> tuple[int, int] | None:
        extents = self._fresh_extents(fields).values()
        return (min(e.first for e in extents), max(e.last for e in extents)) if extents else None

    def rows_from(self, fields: Fields, pos: int) -> int:
        self._find_runs(fields, pos)
        return sum(run.pos + run.rows - max(run.pos, pos) for _, run in self._runs)

    def skipped_rows(self) -> int | None:
        index = self._index
        return index.rows if isinstance(index, AuditedFiles) and index.knows_rows else None

    def knows_order_from(self) -> int:
        return self._index.order_known_from if isinstance(self._index, Arrivals) else 0

    def _find_runs(self, fields: Fields, since: int | None) -> None:
        if isinstance(self._index, AuditedFiles):
            # Windows of time need no lasting order, so the file's number is only a prefix of pos.
            self._runs = [
                (file, FileSpan(file.key, 0, _FILE_STRIDE, at * _FILE_STRIDE))
                for at, file in enumerate(self._index.needed(since))
            ]
        else:
            self._lay_out(self._index, fields)
            self._runs = self._index.needed(since, lambda file: self.scanner.rows(file, fields))

    def _names(self, files: Sequence[File]) -> list[str]:
        names: list[str] = []
        headers = {
            (*t.names, *f.partitions): None for f in files if (t := self.scanner.table(f)).names
        }
        for header in headers:
            known = set(map(fold_name, names))
            names += [name for name in dict.fromkeys(header) if fold_name(name) not in known]
        return names

    def _lay_out(self, index: Arrivals, fields: Fields) -> None:
        if self.sequel is None:
            self.sequel = self._follow_last_table(index, fields)
        index.lay_out(
            lambda file: self.scanner.rows(file, fields),
            lambda file, rows: self.scanner.fingerprint(file, fields, rows),
        )
        if self.is_one_table and index.has_altered_file and not self._stored_landmarks:
            self.sequel = Sequel("altered")

    def _follow_last_table(self, index: Arrivals, fields: Fields) -> Sequel:
        stored = self._stored_landmarks
        if not (self.is_one_table and self._is_ordered and index.knows(stored.get("file"))):
            return Sequel("same")
        file = self._files[0]
        if index.untouched or not self.scanner.rows(file, fields):
            return Sequel("same")
        sequel = self._landmarks(fields).sequel_to(stored)
        if sequel.kind == "next batch":
            index.realign(stored["file"], file, None)
        elif sequel.kind == "same" and (sequel.dropped or file.key != stored["file"]):
            index.realign(stored["file"], file, sequel.dropped)
        return sequel

    def _landmarks_to_store(self, fields: Fields) -> Json:
        if not (self.is_one_table and self._is_ordered):
            return {}
        if self._new_landmarks is None:
            marks = self._landmarks(fields).to_store(self._stored_landmarks)
            self._new_landmarks = marks | {"file": self._files[0].key}
        return {"landmarks": self._new_landmarks}

    def _landmarks(self, fields: Fields) -> Landmarks:
        file = self._files[0]

        def fetch(aliases: Sequence[str], start: int, stop: int) -> pd.DataFrame:
            rows = self.scanner.part(file, fields, aliases, range(start, stop))
            own = None if aliases else self._of_frame(rows["pos"], self.scored_features)
            return rows.iloc[:, 1:] if own is None else own

        scores = [alias for alias in fields if alias[0] == "p"]
        features = [a for a, f in fields.items() if f.kind == "feature" and not f.optional]
        telling = (scores or features)[:MOST_TELLING_COLUMNS]
        columns = [fields[alias].name for alias in telling] or self.scored_features
        labels = [alias for alias in ("y", "uid") if alias in fields][:1]
        rows = self.scanner.rows(file, fields)
        return Landmarks(
            self.origin, rows, columns, partial(fetch, telling), partial(fetch, labels)
        )

    def _fresh_extents(self, fields: Fields) -> dict[str, Extent]:
        if self._extents is None:
            self._extents = self.scanner.extents(self._index.fresh, fields)
        return self._extents


_FILE_STRIDE = 2**40
_ROWS_TO_PEEK = 1_000


def _positions(runs: Sequence[FileSpan]) -> str:
    shifts = [run.pos - run.first for run in runs]
    places = ["file_row_number" + f" + {shift}" * bool(shift) for shift in shifts]
    return search("file_row_number", [str(run.first) for run in runs[1:]], places)
