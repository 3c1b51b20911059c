"""Finding a log's files, and reading each as it was when it was found."""

import bz2
import gzip
import hashlib
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote
from zoneinfo import ZoneInfo

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.data.addresses import fill_in, scrub, without_secrets
from conformal_monitor.data.backends import managed
from conformal_monitor.data.limits import UNPACKED_BYTES, UNPACKED_RATIO, WHOLE_FILE_BYTES

if TYPE_CHECKING:
    from conformal_monitor.data.parsing.reader import Reader
    from conformal_monitor.data.parsing.typed import ParquetTable

_DATA_FILE = re.compile(
    r"\.(csv|tsv|tab|psv|jsonl?|ndjson|parquet|pq|parq|xls[xm]?|arrow|feather)"
    r"([.-][\d_-]+)?(\.(gz|bz2|xz|zst|zip))?$",
    re.I,
)
_HIDDEN = re.compile(r"(^|/)([._][^/=]*|~\$[^/]*)(/|$)")
_CHUNK = 2**22
_OBJECT_STORES = {"s3", "gs", "abfs", "oss", "memory"}
_STORE_CLIENTS = {
    "aiobotocore", "aiohttp", "azure", "botocore", "fsspec", "gcsfs", "google", "requests", "s3fs",
    "urllib3",
}  # fmt: skip

NEVER = 2**62  # beyond any time, for the open end of an extent


class Extent(NamedTuple):
    """A file's first and last time. ``rows`` is -1 if it is not known."""

    rows: int
    first: int
    last: int


@dataclass(frozen=True)
class File:
    """``name`` is the path below the folder that was given; ``modified`` is in microseconds."""

    system: Any
    path: str
    name: str
    shown: str
    size: int
    modified: int

    @cached_property
    def key(self) -> str:
        return short_hash(self.name)

    @cached_property
    def stamp(self) -> str:
        return short_hash((self.name, self.size, self.modified))

    @property
    def is_local(self) -> bool:
        return isinstance(self.system, LocalFileSystem)

    @property
    def is_zip(self) -> bool:
        return self.name.lower().endswith(".zip")

    @cached_property
    def partitions(self) -> dict[str, str | None]:
        """The columns that folders such as region=EU stand for."""
        pairs = (part.split("=", 1) for part in self.path.split("/")[:-1] if "=" in part)
        return {unquote(k): None if v.startswith("__HIVE_") else unquote(v) for k, v in pairs}

    def stated_extent(self, time: str | None, zone: ZoneInfo) -> Extent | None:
        """The times in that column, if the table that the file belongs to states them."""
        return None

    def adapted(self, parquet: "ParquetTable") -> "Reader":
        """The rows as the table that the file belongs to has them."""
        return parquet

    def remembered(self) -> Json:
        """What a bookmark must hold for the files to be found in the same order again."""
        return {}

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with _reaching(self.shown, self.path):
            try:
                raw = self.system.open(self.path, "rb")
            except OSError as error:
                reason = error.strerror or scrub(error, self.path)
                message = f"Cannot open {self.shown} ({reason}). Check its access."
                raise InputError(message) from None
            with raw:
                yield raw

    def chunks(self) -> Iterator[bytes]:
        """The content, unpacked. What was appended since the file was found is left out."""
        with self.open() as raw:
            try:
                stream = self._unpacked(raw)
                most = max(UNPACKED_BYTES, UNPACKED_RATIO * self.size)
                left, size = self.size if stream is raw else most + 1, 2**16
                while left and (chunk := stream.read(min(size, left))):
                    left, size = left - len(chunk), _CHUNK
                    yield chunk
            except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise InputError(
                    f"{self.shown} is damaged, or is still being written ({error}). Restore it."
                ) from error
        if stream is not raw and not left:
            raise InputError(
                f"{self.shown} unpacks to over {UNPACKED_RATIO} times its size, the limit. "
                "If it really is a log, unpack it first."
            )

    def has_grown(self) -> bool:
        self.system.invalidate_cache(self.path)
        return bool(self.system.size(self.path) != self.size)

    def refuse_if_huge(self, unpacked: int = 0) -> None:
        if max(self.size, unpacked) > WHOLE_FILE_BYTES:
            raise InputError(
                f"{self.shown} must be read whole, and holds over {WHOLE_FILE_BYTES // 2**30} GB, "
                "the limit. Save it as CSV, JSON Lines or Parquet."
            )

    def _unpacked(self, raw: IO[bytes]) -> Any:
        start = raw.read(6)
        raw.seek(0)
        if start.startswith(b"\x1f\x8b"):
            return gzip.open(raw)
        if re.match(rb"BZh\d1A", start):
            return bz2.open(raw)
        if start.startswith(b"\xfd7zXZ"):
            return lzma.open(raw)
        if start.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.CompressedInputStream(raw, "zstd")
        if not self.is_zip:
            return raw
        archive = zipfile.ZipFile(raw)
        members = [n for n in archive.namelist() if not n.endswith("/") and not _HIDDEN.search(n)]
        if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
            raise InputError(f"{self.shown} does not hold just one readable file. Unpack it first.")
        return archive.open(members[0])


def short_hash(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]


def joint_stamp(files: Sequence[File]) -> str:
    return short_hash(sorted(file.stamp for file in files))


def by_name(file: File) -> list[Any]:
    """Sorts day=9 before day=10."""
    parts = re.split(r"([0-9]+)", file.name)
    return [[int(part) if at % 2 else part for at, part in enumerate(parts)], file.name]


def find_files(
    addresses: Sequence[str], notices: list[str], arrivals: Json | None = None
) -> list[File]:
    """Each address's files in the order of their names. A folder may be empty.

    ``arrivals`` is the bookmark of a log that is in order of arrival.
    """
    found: dict[str, File] = {}
    for address in addresses:
        with _reaching(without_secrets(address), fill_in(address)):
            listed = _listed(address, notices, arrivals)
        for file in sorted(listed, key=by_name):
            found.setdefault(file.path, file)
    files = list(found.values())
    if len({file.name for file in files}) < len(files):
        return [replace(file, name=file.path) for file in files]
    return files


def _listed(address: str, notices: list[str], arrivals: Json | None) -> list[File]:
    shown, filled = without_secrets(address), fill_in(address)
    try:
        system, path = fsspec.core.url_to_fs(filled, skip_instance_cache=True)
        if system.isfile(path):
            name = posixpath.basename(path.partition("?")[0])
            files = [_file(system, path, name, shown, system.info(path))]
            return _alive(shown, files, notices, arrivals)
        is_folder = system.isdir(path)
        root = path.rstrip("/") if is_folder else re.sub(r"/[^/]*[*?\[].*", "", path)
        if is_folder and managed.managed_at(system, root) == "delta":
            return _of_delta_table(system, root, shown, notices, arrivals)
        entries = system.find(path, detail=True) if is_folder else system.glob(path, detail=True)
        named = set() if is_folder else set(entries)
        for folder in [entry for entry, info in entries.items() if info["type"] == "directory"]:
            entries |= system.find(folder, detail=True)
        if not entries and not is_folder and _is_empty_prefix(system, path, root):
            return []
    except ImportError as error:
        raise InputError(f"Reading {shown} needs another package: {error}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot list {shown} ({scrub(error, filled)}). Check it.") from None
    if not entries and not is_folder:
        raise InputError(f"There is no file at {shown}. Check the path given for the data.")
    files, others = [], []
    base = shown.rstrip("/") if is_folder else re.sub(r"(^|/)[^/]*[*?\[].*", "", shown)
    for entry, info in entries.items():
        name = entry.removeprefix(root).lstrip("/")
        if info["type"] == "directory" or _HIDDEN.search(name):
            continue
        if entry in named or _DATA_FILE.search(name):
            files.append(_file(system, entry, name, posixpath.join(base, name), info))
        else:
            others.append(name)
    if not managed.managed_at(system, root):
        managed.refuse_tables_among(entries, shown)
    if others:
        notices.append(
            f"{len(others):,} files in {shown}, such as {min(others)}, are not named like tables "
            "and were not read. To read them, match them with a glob."
        )
    return _alive(shown, files, notices, arrivals)


def _is_empty_prefix(system: Any, path: str, root: str) -> bool:
    """An object store has no folders, so a log that is still empty is nowhere to be seen."""
    protocols = {system.protocol} if isinstance(system.protocol, str) else set(system.protocol)
    if not protocols & _OBJECT_STORES:
        return False
    # Unlike the questions so far, this one fails if the store is down or denies access.
    with suppress(FileNotFoundError):
        system.ls(root)
    bucket = re.sub(r"(?<=[^/])/.*", "", path)
    names_a_file = path == root and _DATA_FILE.search(path)
    return not names_a_file and bool(system.exists(bucket))


@contextmanager
def _reaching(shown: str, address: str) -> Iterator[None]:
    """The clients of object stores raise errors of their own, which share no base."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _STORE_CLIENTS:
            raise
        raise ConformalMonitorError(
            f"Cannot reach {shown} ({scrub(error, address)}). Check that the store is up, and its "
            "address and credentials. Then run this again: it carries on where it stopped."
        ) from None


def _alive(shown: str, files: list[File], notices: list[str], arrivals: Json | None) -> list[File]:
    """Without the files that a table or stream around them has dropped, or never committed."""
    if not files:
        return files
    system = files[0].system
    folders = sorted({posixpath.dirname(file.path) for file in files})
    # A glob such as */*.parquet may lead into a table. An object store is slow to ask.
    asked = folders if files[0].is_local else folders[:: max(1, len(folders) // 8)] + folders[-1:]
    around = managed.enclosing(system, asked)
    if len(around) > 1:
        raise InputError(
            f"{shown} leads into a Delta table or the like, and beyond it. Name each by its path."
        )
    if (found := around.pop()) is None:
        return files
    root, manager = found
    if manager == "stream":
        committed = managed.committed_by_stream(system, root)
        kinds = tuple({posixpath.splitext(name)[1] for name in committed} or {".parquet"})
        return [
            file
            for file in files
            if posixpath.basename(file.path) in committed or not file.path.endswith(kinds)
        ]
    parquet = {file.path for file in files if file.path.endswith(".parquet")}
    if not parquet:
        return files
    if manager == "other":
        raise managed.refuse_other(shown)
    table = _of_delta_table(system, root, posixpath.basename(root), notices, arrivals)
    if not (alive := [file for file in table if file.path in parquet]):
        notices.append(f"{shown} is in a Delta table, but no part of its current version.")
    return alive


def _of_delta_table(
    system: Any, root: str, shown: str, notices: list[str], arrivals: Json | None
) -> list[File]:
    try:
        from conformal_monitor.data.backends.delta import Snapshot, in_order_of_commits
    except ImportError:
        raise InputError(
            f"{shown} is a Delta table, whose files include deleted rows. Install "
            "conformal-monitor[delta] to read it, or use --engine spark and --table."
        ) from None
    table = Snapshot(system, root, shown)
    return (
        table.files() if arrivals is None else in_order_of_commits(table, arrivals, notices.append)
    )


def _file(system: Any, path: str, name: str, shown: str, info: dict[str, Any]) -> File:
    if info.get("islink"):
        info = system.info(str(posixpath.realpath(path)))
    keys = ("mtime", "LastModified", "last_modified", "updated", "created")
    stamp = next((info[key] for key in keys if info.get(key)), 0)
    if isinstance(stamp, str):
        stamp = datetime.fromisoformat(stamp)
    seconds = stamp.timestamp() if isinstance(stamp, datetime) else stamp
    size = 2**62 + 1 if info["size"] is None else info["size"]  # a web server may not tell
    return File(system, path, name, shown, size, int(seconds * 1e6))
