"""For a log in order of arrival: which rows of which files came when.

Rows keep the place that they had when they were audited. Whatever was appended or added since
comes after them, whichever file it is in.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.data.backends.files import File, by_name, short_hash

_MOST_RUNS = 64
_FINGERPRINT_ROWS = 50


class FileSpan(NamedTuple):
    """``rows`` rows of a file from its row ``first``, which is row ``pos`` of the log."""

    key: str
    first: int
    rows: int
    pos: int


class Known(NamedTuple):
    stamp: str
    rows: int
    fingerprint: str


class Arrivals:
    """The bookmark lists the latest runs, and only a hash of the files before them."""

    def __init__(self, files: Sequence[File], bookmark: Json, notice: Callable[[str], None]):
        self._files, self._notice = {file.key: file for file in files}, notice
        self._runs = [FileSpan(*run) for run in bookmark.get("runs", [])]
        self._known = {key: Known(*entry) for key, entry in bookmark.get("files", {}).items()}
        self._older: Json = bookmark.get("older", {"count": 0, "rows": 0, "in_order": True})
        self._older_files = self._find_older([f for f in files if f.key not in self._known])
        self._taken = {run.key: run.first + run.rows for run in self._runs}
        older = {file.key for file in self._older_files}
        self.fresh = [
            file
            for file in files
            if file.key not in older
            and not (self._is_same(file) and self._taken[file.key] == self._known[file.key].rows)
        ]
        self.untouched = len(older) == self._older["count"] and all(
            key in self._files and self._is_same(self._files[key]) for key in self._known
        )
        self.left_waiting = 0  # rows of the last batch that filled no window
        self.has_altered_file = False
        self._laid_out = False

    @property
    def order_known_from(self) -> int:
        whole = self._older["in_order"] and len(self._older_files) == self._older["count"]
        return 0 if whole else int(self._older["rows"])

    def knows(self, key: str | None) -> bool:
        return key in self._known

    def realign(self, old: str, file: File, dropped: int | None) -> None:
        """``file`` takes the place of the one with the key ``old``.

        It lacks that one's first ``dropped`` rows, or with None it has none of its rows.
        """
        known, taken = self._known.pop(old), self._taken.pop(old)
        gone = short_hash([known, self._runs[-1].pos])
        own = [run for run in self._runs if run.key == old]
        self._runs = [run._replace(key=gone) if run.key == old else run for run in self._runs]
        if dropped is None:
            self.left_waiting = known.rows - taken
            return
        last = own[-1]
        offset = last.pos - last.first + dropped  # the pos of the file's first row
        if dropped < 0 and last.pos == last.first:
            raise InputError(
                f"{file.shown} has {-dropped:,} new rows before those that were audited. Put new "
                "rows last, or order the log by --time under a new model name."
            )
        first = 0 if offset == 0 else max(last.first - dropped, 0)
        end = max(taken - dropped, 0)
        self.left_waiting = max(dropped - taken, 0)
        if end > first:
            earlier = (r._replace(rows=min(r.rows, offset + first - r.pos)) for r in self._runs)
            self._runs = [run for run in earlier if run.rows > 0]
            self._runs.append(FileSpan(file.key, first, end - first, offset + first))
        self._taken[file.key] = end

    def lay_out(self, rows: Callable[[File], int], fingerprint: Callable[[File, int], str]) -> None:
        """Give the rows that are new their places."""
        if self._laid_out:
            return

        def marked(file: File, length: int) -> str:
            return fingerprint(file, min(length, _FINGERPRINT_ROWS))

        self._follow_renames(marked)
        pos = self._runs[-1].pos + self._runs[-1].rows if self._runs else 0
        last = self._runs[-1].key if self._runs else None
        for file in sorted(self.fresh, key=lambda file: file.key != last):
            first, length = self._taken.get(file.key, 0), rows(file)
            if length < first:
                raise InputError(
                    f"{file.shown} has {length:,} rows, but {first:,} of its rows were audited "
                    "before. Restore them, give the new file a name of its own, or order the log "
                    "by --time."
                )
            self._known[file.key] = Known(file.stamp, length, marked(file, length))
            if length > first:
                self._runs.append(FileSpan(file.key, first, length - first, pos))
                pos += length - first
        lost = [
            k.rows - self._taken[key] for key, k in self._known.items() if key not in self._files
        ]
        if sum(lost):
            self._notice(
                f"{sum(lost):,} rows were still waiting for their window in files that are no "
                "longer part of the data. To count them, name all files by a folder or a glob."
            )
        self._laid_out = True

    def needed(self, since: int | None, rows: Callable[[File], int]) -> list[tuple[File, FileSpan]]:
        runs = self._runs
        if (since or 0) < self._older["rows"] and not self.order_known_from:
            pos, earlier = self._older["rows"], []
            for file in reversed(self._older_files):
                if pos > (since or 0):
                    pos -= rows(file)
                    earlier.append(FileSpan(file.key, 0, rows(file), pos))
            runs = [*reversed(earlier), *runs]
        wanted = (run for run in runs if run.pos + run.rows > (since or 0))
        return [(self._files[run.key], run) for run in wanted if run.key in self._files]

    def bookmark(self, end: int) -> Json:
        runs: list[FileSpan] = []
        for run in (run._replace(rows=min(run.rows, end - run.pos)) for run in self._runs):
            if run.rows > 0 and runs and runs[-1].key == run.key:
                runs[-1] = runs[-1]._replace(rows=runs[-1].rows + run.rows)
            elif run.rows > 0:
                runs.append(run)
        dropped, runs = runs[:-_MOST_RUNS], runs[-_MOST_RUNS:]
        listed = {run.key for run in runs}
        # A file with rows still to audit keeps an empty run, which remembers how far it was read.
        for run in reversed(dropped):
            known = self._known.get(run.key)
            if run.key not in listed and known and run.first + run.rows < known.rows:
                listed.add(run.key)
                runs.insert(0, FileSpan(run.key, run.first + run.rows, 0, runs[0].pos))
        return {
            "runs": [list(run) for run in runs],
            "files": {key: list(self._known[key]) for key in sorted(listed & set(self._known))},
            "older": self._folded(dropped, listed, runs[0].pos) if dropped else self._older,
        }

    def _folded(self, dropped: Sequence[FileSpan], listed: set[str], rows: int) -> Json:
        keys = dict.fromkeys(run.key for run in dropped if run.key not in listed)
        files = [*self._older_files, *(self._files[key] for key in keys if key in self._files)]
        whole = len(files) == self._older["count"] + len(dropped)
        return {
            "count": len(files),
            "rows": rows,
            "in_order": self._older["in_order"] and whole and files == sorted(files, key=by_name),
            "stamp": _names_and_sizes(files),
            "modified": max((file.modified for file in files), default=0),
            "newest": max(files, key=lambda file: file.modified).key if files else "",
        }

    def _is_same(self, file: File) -> bool:
        return file.key in self._known and self._known[file.key].stamp == file.stamp

    def _find_older(self, unlisted: list[File]) -> list[File]:
        count = self._older["count"]
        if not count:
            return []
        by_age = sorted(unlisted, key=lambda file: file.modified)
        for files in (sorted(unlisted, key=by_name)[:count], by_age[:count]):
            if _names_and_sizes(files) == self._older["stamp"]:
                return sorted(files, key=by_name)
        # Old files may have been deleted, but only as the oldest: none may have been written since.
        old = [file for file in unlisted if file.modified <= self._older["modified"]]
        newer = [file for file in unlisted if file.modified > self._older["modified"]]
        first_listed = min(
            (by_name(f) for f in self._files.values() if f.key in self._known), default=None
        )
        rewritten = self._older["in_order"] and any(
            first_listed is not None and by_name(file) < first_listed for file in newer
        )
        if len(old) < count and not rewritten and (not old or self._older["newest"] in self._files):
            return sorted(old, key=by_name)
        raise InputError(
            "Files that were audited long ago have changed, so it is unclear which rows are new. "
            "Restore them, or order the log by --time under a new model name."
        )

    def _follow_renames(self, fingerprint: Callable[[File, int], str]) -> None:
        """A file that was rotated, compressed or copied is known by its first rows."""
        moves: dict[str, str] = {}
        for key, known in self._known.items():
            here = self._files.get(key)
            if here and (self._is_same(here) or fingerprint(here, known.rows) == known.fingerprint):
                continue
            for file in self.fresh:
                is_free = not self._is_same(file) and file.key not in moves.values()
                if is_free and fingerprint(file, known.rows) == known.fingerprint:
                    moves[key] = file.key
                    break
            else:
                self.has_altered_file |= here is not None
        # A file that another has taken the name of, and that is nowhere else, is gone.
        moves |= {
            k: short_hash(self._known[k])
            for k in moves.values()
            if k in self._known and k not in moves
        }
        self._runs = [run._replace(key=moves.get(run.key, run.key)) for run in self._runs]
        self._known = {moves.get(key, key): known for key, known in self._known.items()}
        self._taken = {moves.get(key, key): taken for key, taken in self._taken.items()}


def _names_and_sizes(files: Sequence[File]) -> str:
    return short_hash(sorted((file.key, file.size) for file in files))
