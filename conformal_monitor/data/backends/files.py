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
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import IO, Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.addresses import fill_in, scrub, without_secrets
from conformal_monitor.data.limits import UNPACKED_BYTES, UNPACKED_RATIO, WHOLE_FILE_BYTES

_DATA_FILE = re.compile(
    r"\.(csv|tsv|tab|psv|jsonl?|ndjson|parquet|pq|parq|xls[xm]?|arrow|feather)"
    r"([.-][\d_-]+)?(\.(gz|bz2|xz|zst|zip))?$",
    re.I,
)
_HIDDEN = re.compile(r"(^|/)([._][^/=]*|~\$[^/]*)(/|$)")
_TABLE_LOG = re.compile(r"/(_delta_log|\.hoodie)/|/metadata/[^/]*\.metadata\.json$")
_CHUNK = 2**22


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

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            raw = self.system.open(self.path, "rb")
        except OSError as error:
            reason = error.strerror or scrub(error, self.path)
            raise InputError(f"Cannot open {self.shown} ({reason}). Check its access.") from None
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


def find_files(addresses: Sequence[str], notices: list[str]) -> list[File]:
    """Each address's files in the order of their names. A folder may be empty."""
    found: dict[str, File] = {}
    for address in addresses:
        for file in sorted(_listed(address, notices), key=by_name):
            found.setdefault(file.path, file)
    files = list(found.values())
    if len({file.name for file in files}) < len(files):
        return [File(f.system, f.path, f.path, f.shown, f.size, f.modified) for f in files]
    return files


def _listed(address: str, notices: list[str]) -> list[File]:
    shown, filled = without_secrets(address), fill_in(address)
    try:
        system, path = fsspec.core.url_to_fs(filled, skip_instance_cache=True)
        if system.isfile(path):
            name = posixpath.basename(path.partition("?")[0])
            return [_file(system, path, name, shown, system.info(path))]
        is_folder = system.isdir(path)
        root = path.rstrip("/") if is_folder else re.sub(r"/[^/]*[*?\[].*", "", path)
        entries = system.find(path, detail=True) if is_folder else system.glob(path, detail=True)
        named = set() if is_folder else set(entries)
        for folder in [entry for entry, info in entries.items() if info["type"] == "directory"]:
            entries |= system.find(folder, detail=True)
    except ImportError as error:
        raise InputError(f"Reading {shown} needs another package: {error}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot list {shown} ({scrub(error, filled)}). Check it.") from None
    if not entries and not is_folder:
        raise InputError(f"There is no file at {shown}. Check the path given for the data.")
    if any(map(_TABLE_LOG.search, entries)):
        raise InputError(
            f"{shown} holds a Delta, Iceberg or Hudi table, whose files include deleted rows. "
            "Read it with --engine spark and --table, or export it as Parquet."
        )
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
    if others:
        notices.append(
            f"{len(others):,} files in {shown}, such as {min(others)}, are not named like tables "
            "and were not read. To read them, match them with a glob."
        )
    return files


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
