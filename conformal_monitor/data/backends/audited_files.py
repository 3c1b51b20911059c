"""For a log in order of time: the files that hold only audited rows, and need no reading."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from conformal_monitor.core.formats import Json
from conformal_monitor.data.backends.files import Extent, File, joint_stamp

_MOST_EXCEPTIONS = 64
_MOST_MARKS = 48


class _Mark(NamedTuple):
    """The files modified up to a moment: the sum of their stamps, their rows, their last time."""

    modified: int
    stamps: int
    rows: int
    last: int


class AuditedFiles:
    """Audited are the files modified up to a moment, with a few exceptions.

    The bookmark has a hash of their names, sizes and times. If that differs, as when labels are
    filled in, the files after the last of its marks that still holds are read.
    """

    def __init__(self, files: Sequence[File], bookmark: Json) -> None:
        audited = [
            file
            for file in files
            if file.modified <= bookmark.get("modified", -1) and file.key not in bookmark["except"]
        ]
        self.intact = joint_stamp(audited) == bookmark.get("stamp")
        self._bookmark = bookmark if self.intact else {}
        self._files, self._audited = files, audited if self.intact else []
        self._marks = [_Mark(*mark) for mark in bookmark.get("marks", ())]
        while self._marks and not self.intact:
            mark = self._marks[-1]
            older = [file for file in files if file.modified <= mark.modified]
            if _sum_of_stamps(older) == mark.stamps:
                self._audited = older
                self._bookmark = bookmark | {
                    "all_audited": False,
                    "modified": mark.modified,
                    "except": [],
                    "stamp": joint_stamp(older),
                    "rows": mark.rows,
                    "last": mark.last,
                    "marks": [list(mark) for mark in self._marks],
                }
                break
            self._marks.pop()
        skipped = {file.path for file in self._audited}
        self.fresh = [file for file in files if file.path not in skipped]
        self.rows: int = self._bookmark.get("rows", 0)
        self.knows_rows = True
        self.holds_all_audited: bool = self._bookmark.get("all_audited", False)

    def needed(self, since: int | None) -> list[File]:
        if since is None or not self.rows:
            return list(self._files) if since is None else self.fresh
        if since > self._bookmark["last"]:
            return self.fresh
        # No audited row is further ahead of its file's modification time than the lead.
        until = since - self._bookmark["lead"] - 1
        until = max([until, *(mark.modified for mark in self._marks if mark.last < since)])
        early = {file.path for file in self._audited if file.modified <= until}
        return [file for file in self._files if file.path not in early]

    def bookmark(self, key: int, extents: Mapping[str, Extent]) -> Json:
        """``extents`` has the fresh files that hold rows, by path."""
        pending = [f for f in self.fresh if f.path in extents and extents[f.path].last >= key]
        pending.sort(key=lambda file: file.modified)
        modified = max((file.modified for file in self._files), default=0)
        if len(pending) > _MOST_EXCEPTIONS:
            modified = pending[_MOST_EXCEPTIONS].modified - 1
        if any(file.modified > modified for file in self._audited):
            return self._bookmark | {"all_audited": False}
        exceptions = {file.key for file in pending if file.modified <= modified}
        added = [f for f in self.fresh if f.modified <= modified and f.key not in exceptions]
        parts = [(e.rows, e.last, e.last - f.modified) for f in added if (e := extents.get(f.path))]
        if self.rows:
            parts.append((self.rows, self._bookmark["last"], self._bookmark["lead"]))
        begun = sum(extent.first < key for extent in extents.values())
        return {
            "all_audited": begun == sum(file.path in extents for file in added),
            "modified": modified,
            "except": sorted(exceptions),
            "stamp": joint_stamp([*self._audited, *added]),
            "rows": sum(part[0] for part in parts),
            "last": max((part[1] for part in parts), default=0),
            "lead": max((part[2] for part in parts), default=0),
            "marks": [list(mark) for mark in self._marks_with(added, extents)],
        }

    def _marks_with(self, added: Sequence[File], extents: Mapping[str, Extent]) -> list[_Mark]:
        """Marks lie closest among the latest files, where windows are still open to labels."""
        taken = {file.path for file in added}
        first_left = min((f.modified for f in self.fresh if f.path not in taken), default=None)
        newest = max((file.modified for file in self._audited), default=-1)
        mark = _Mark(
            newest, _sum_of_stamps(self._audited), self.rows, self._bookmark.get("last", 0)
        )
        marks = {own.modified: own for own in self._marks}
        for file in sorted(added, key=lambda file: file.modified):
            extent = extents.get(file.path)
            mark = _Mark(
                max(mark.modified, file.modified),
                mark.stamps + _sum_of_stamps([file]),
                mark.rows + (extent.rows if extent else 0),
                max(mark.last, extent.last) if extent else mark.last,
            )
            if first_left is None or mark.modified < first_left:
                marks[mark.modified] = mark
        kept = list(marks.values())
        while len(kept) > _MOST_MARKS:
            kept = kept[: -_MOST_MARKS // 2 : 2] + kept[-_MOST_MARKS // 2 :]
        return kept


class DatedFiles(AuditedFiles):
    """Files whose times are known without reading them, as from a Delta table's statistics.

    Audited are those that end before the bookmark, however they were rewritten since.
    """

    def __init__(self, files: Sequence[File], stated: Mapping[str, Extent], bookmark: Json) -> None:
        self._files, self._stated = files, stated
        key = bookmark.get("before")
        audited = [] if key is None else self._before(key)
        self.fresh = self.needed(key)
        self.intact = joint_stamp(audited) == bookmark.get("settled")
        self.rows = sum(stated[file.path].rows for file in audited)
        self.knows_rows = all(extent.rows >= 0 for extent in stated.values())
        self.holds_all_audited = bookmark.get("all_audited", False)

    def needed(self, since: int | None) -> list[File]:
        return [f for f in self._files if since is None or self._stated[f.path].last >= since]

    def bookmark(self, key: int, extents: Mapping[str, Extent]) -> Json:
        return {
            "before": key,
            "settled": joint_stamp(self._before(key)),
            "all_audited": not any(e.first < key <= e.last for e in self._stated.values()),
        }

    def _before(self, key: int) -> list[File]:
        return [file for file in self._files if self._stated[file.path].last < key]


def _sum_of_stamps(files: Sequence[File]) -> int:
    return sum(int(file.stamp, 16) >> 16 for file in files)
