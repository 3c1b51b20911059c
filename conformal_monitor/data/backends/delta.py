"""A Delta table's live rows, as Parquet files.

``deltalake`` says which files count, and which of their rows are deleted. They are then read like
any other Parquet files, in place where nothing needs changing.
"""

import json
import os
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any
from urllib.parse import unquote
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.data.addresses import scrub
from conformal_monitor.data.backends.base import Clock
from conformal_monitor.data.backends.files import Extent, File, short_hash
from conformal_monitor.data.parsing.inference import is_inference_table
from conformal_monitor.data.parsing.reader import Reader
from conformal_monitor.data.parsing.typed import ParquetTable
from conformal_monitor.data.query.columns import find_column

_ORDER_BY_TIME = "Order the log by --time, under a new model name."


class Snapshot:
    """The table at one version, by default its latest."""

    def __init__(self, system: Any, root: str, shown: str, version: int | None = None) -> None:
        self.system, self.root, self.shown = system, root, shown
        with self.explained():
            uri = root if "file" in system.protocol else system.unstrip_protocol(root)
            is_plain_http = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http:")
            options = {"allow_http": "true"} if is_plain_http else None
            self._table = DeltaTable(uri, version, options)
            schema = self._table.schema()
            self.types = {column.name: column.type for column in pa.schema(schema.to_arrow())}
            self.partitioned_by = self._table.metadata().partition_columns
            self.version = self._table.version()
        # A table that can rename columns stores them under names of their own.
        self.stored = {
            column.name: column.metadata.get("delta.columnMapping.physicalName", column.name)
            for column in schema.fields
        }

    def files(self) -> list[File]:
        with self.explained():
            actions = pa.table(self._table.get_add_actions(flatten=False)).to_pylist()
        files: list[File] = []
        for action in actions:
            values = {name: action["partition"][name] for name in self.partitioned_by}
            file = self.file(
                action["path"], action["size_bytes"], action["modification_time"], values
            )
            deleted = (action.get("deletion_vector") or {}).get("cardinality") or 0
            # A file that has lost rows is no longer the file that a bookmark knows.
            name = f"{file.name} less {deleted}" if deleted else file.name
            files.append(replace(file, name=name, deleted=deleted, statistics=action))
        return files

    def file(self, path: str, size: int, modified: int, values: Mapping[str, Any]) -> "DeltaFile":
        name = unquote(path)
        is_elsewhere = "://" in name or name.startswith(("/", "file:"))  # as in a shallow clone
        whole = self.system._strip_protocol(name) if is_elsewhere else f"{self.root}/{name}"
        texts = {k: None if v is None else str(v) for k, v in values.items()}
        shown = posixpath.join(self.shown, name)
        return DeltaFile(self.system, whole, name, shown, size, modified * 1000, self, texts)

    @cached_property
    def kept_rows(self) -> dict[str, Any]:
        """For each file with a deletion vector, by its last name, which rows are left."""
        with self.explained():
            vectors = pa.table(self._table.deletion_vectors())
        return {
            posixpath.basename(unquote(path)): kept.values
            for path, kept in zip(
                vectors["filepath"].to_pylist(), vectors["selection_vector"], strict=True
            )
        }

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (DeltaError, OSError) as error:
            raise InputError(
                f"Cannot read the Delta table {self.shown} ({scrub(error, self.root)}). Check its "
                "log and your access, or read it with --engine spark and --table."
            ) from None


@dataclass(frozen=True)
class DeltaFile(File):
    snapshot: Snapshot = field(compare=False)
    values: dict[str, str | None] = field(compare=False)
    deleted: int = 0
    statistics: Json = field(default_factory=dict, compare=False)
    first_version: int | None = None

    @cached_property
    def partitions(self) -> dict[str, str | None]:
        return self.values

    def remembered(self) -> Json:
        return {} if self.first_version is None else {_key(self.snapshot): self.first_version}

    def stated_extent(self, time: str | None, zone: ZoneInfo) -> Extent | None:
        names, stated = list(self.snapshot.types), self.statistics
        found = (find_column(n, names, self.shown) for n in ([time] if time else _USUAL_TIMES))
        if (name := next(filter(None, found), None)) is None:
            return None
        first, last = (
            (stated.get("partition") or {}).get(name)
            or (stated.get(end) or {}).get(self.snapshot.stored[name])
            for end in ("min", "max")
        )
        if not isinstance(first, date) or last is None or stated.get("num_records") is None:
            return None
        clock = Clock(wall=None if getattr(first, "tzinfo", None) else zone)
        rows = -1 if is_inference_table(names) else stated["num_records"] - self.deleted
        # Statistics are cut off at milliseconds.
        return Extent(rows, clock.read(first), clock.read(last) + 999)

    def adapted(self, parquet: ParquetTable) -> Reader:
        snapshot = self.snapshot
        is_as_declared = all(
            snapshot.stored.get(column.name) == column.name
            and getattr(column.type, "tz", None) == getattr(snapshot.types[column.name], "tz", None)
            for column in parquet.schema
        )
        return parquet if is_as_declared and not self.deleted else _LiveRows(self, parquet)


_USUAL_TIMES = ("timestamp", "time")


class _LiveRows(Reader):
    """A file's rows that are not deleted, under the table's names."""

    def __init__(self, file: DeltaFile, parquet: ParquetTable) -> None:
        self._file, self._parquet, self.origin = file, parquet, file.shown
        self.names = [n for n, stored in file.snapshot.stored.items() if stored in parquet.names]

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        file, start = self._file, 0
        kept = np.ones(self._parquet.metadata.num_rows, bool)
        if file.deleted:
            vector = file.snapshot.kept_rows[posixpath.basename(file.path)]
            kept[: len(vector)] = vector.to_numpy(zero_copy_only=False)
        for columns in self._parquet.batches([file.snapshot.stored[name] for name in names]):
            mask, start = kept[start : start + len(columns[0])], start + len(columns[0])
            yield [self._typed(n, c).filter(mask) for n, c in zip(names, columns, strict=True)]

    def _typed(self, name: str, column: pa.Array) -> pa.Array:
        if column.type == pa.string_view():  # which Arrow cannot filter
            return column.cast(pa.large_string())
        # Spark stores an instant as a time without a zone, which is in UTC.
        declared = self._file.snapshot.types[name]
        return column.cast(declared, safe=False) if pa.types.is_timestamp(declared) else column


def in_order_of_commits(
    latest: Snapshot, bookmark: Json, notice: Callable[[str], None]
) -> list[File]:
    """For windows of rows without times: one version's files, then what was appended since.

    Compaction shuffles rows, so the files that it replaced are read instead of those it made.
    """
    system, root = latest.system, latest.root
    with latest.explained():
        present = set(system.find(root))
        commits = _commits(latest, present)

    def is_gone(action: Json) -> bool:
        return f"{root}/{unquote(action['path'])}" not in present

    removals = {v: [a["remove"] for a in commit if "remove" in a] for v, commit in commits.items()}
    changes = [v for v, removed in removals.items() if any(a["dataChange"] for a in removed)]
    if (first := bookmark.get(_key(latest))) is None:
        vacuumed = [v for v, removed in removals.items() if any(map(is_gone, removed))]
        first = max([0 if 0 in commits else latest.version, *changes, *vacuumed])
    elif max(changes, default=0) > first:
        raise InputError(
            f"Rows of the Delta table {latest.shown} were changed or deleted in its version "
            f"{max(changes)}, so it is unclear which rows are new. {_ORDER_BY_TIME}"
        )
    files: list[Any] = []
    if first in commits:
        files = sorted(
            Snapshot(system, root, latest.shown, first).files(), key=lambda f: (f.modified, f.name)
        )
        files = [replace(f, name=f"0/{at}/{f.name}") for at, f in enumerate(files)]
    for version in (version for version in commits if version > first):
        added = [a["add"] for a in commits[version] if a.get("add", {}).get("dataChange")]
        for at, add in enumerate(added):
            values = {n: add["partitionValues"][latest.stored[n]] for n in latest.partitioned_by}
            file = latest.file(add["path"], add["size"], add["modificationTime"], values)
            files.append(replace(file, name=f"{version}/{at}/{file.name}"))
    keys, runs = [file.key for file in files], bookmark.get("runs")
    unread = files[keys.index(runs[-1][0]) + 1 :] if runs and runs[-1][0] in keys else files
    if lost := [file for file in unread if file.path not in present]:
        notice(
            f"{len(lost):,} files of {latest.shown} were vacuumed before their rows were audited, "
            f"and those rows are not counted. {_ORDER_BY_TIME}"
        )
    return [replace(file, first_version=first) for file in files if file.path in present]


def _commits(latest: Snapshot, present: set[str]) -> dict[int, list[Json]]:
    """The actions of each commit that the log still has, oldest first."""
    named = (re.fullmatch(rf"{re.escape(latest.root)}/_delta_log/(\d+)\.json", p) for p in present)
    paths = {int(match[1]): match[0] for match in named if match}
    return {
        version: [json.loads(line) for line in latest.system.cat_file(path).splitlines() if line]
        for version, path in sorted(paths.items())
        if version <= latest.version
    }


def _key(snapshot: Snapshot) -> str:
    return f"delta {short_hash(posixpath.basename(snapshot.root))}"
