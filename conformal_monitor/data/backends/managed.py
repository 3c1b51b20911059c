"""Folders whose own log says which of their files count."""

import json
import posixpath
import re
from collections.abc import Collection
from functools import cache
from typing import Any, Literal
from urllib.parse import unquote

from conformal_monitor.core.errors import InputError

Manager = Literal["delta", "stream", "other"]

_LOGS: dict[str, Manager] = {"_delta_log": "delta", "_spark_metadata": "stream", ".hoodie": "other"}
_LOG_FILE = re.compile(
    r"^(.*?)/((_delta_log|_spark_metadata|\.hoodie)/|metadata/[^/]*\.metadata\.json$)"
)


def managed_at(system: Any, folder: str) -> Manager | None:
    try:
        for log, manager in _LOGS.items():
            if system.isdir(f"{folder}/{log}"):
                return manager
        is_iceberg = system.isdir(f"{folder}/metadata") and any(
            path.endswith(".metadata.json") for path in system.ls(f"{folder}/metadata", False)
        )
    except PermissionError:  # access is often granted to one prefix alone
        return None
    return "other" if is_iceberg else None


def enclosing(system: Any, folders: Collection[str]) -> set[tuple[str, Manager] | None]:
    """The managed folders that are, or hold, these; None for any that is in none."""

    @cache
    def around(folder: str) -> tuple[str, Manager] | None:
        if not folder.strip("/") or folder == posixpath.dirname(folder):
            return None
        manager = managed_at(system, folder)
        return (folder, manager) if manager else around(posixpath.dirname(folder))

    return {None} if "http" in system.protocol else set(map(around, folders))


def refuse_tables_among(paths: Collection[str], shown: str) -> None:
    if roots := sorted({match[1] for match in map(_LOG_FILE.search, paths) if match}):
        raise InputError(
            f"{shown} holds a Delta, Iceberg or Hudi table or a Spark stream "
            f"({posixpath.basename(roots[0])}), whose files include dead rows. Give that folder's "
            "own path, or read it with --engine spark and --table."
        )


def refuse_other(shown: str) -> InputError:
    return InputError(
        f"{shown} is part of an Iceberg or Hudi table, whose files include deleted rows. "
        "Read it with --engine spark and --table, or export it as Parquet."
    )


def committed_by_stream(system: Any, root: str) -> set[str]:
    """The last names of the files that a Spark stream has committed. A failed task leaves more."""
    batches = {
        int(match[1]): path
        for path in sorted(system.ls(f"{root}/_spark_metadata", False))
        if (match := re.fullmatch(r"(\d+)(\.compact)?", posixpath.basename(path)))
    }
    start = max((n for n, path in batches.items() if path.endswith(".compact")), default=0)
    entries = [
        json.loads(line)
        for number, path in batches.items()
        if number >= start
        for line in system.cat_file(path).splitlines()[1:]  # the first states the log's version
        if line
    ]
    return {posixpath.basename(unquote(e["path"])) for e in entries if e["action"] == "add"}
