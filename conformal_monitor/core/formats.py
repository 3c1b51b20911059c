"""Version stamps for everything that users store.

To change a stored shape: raise its number here, keep a reader for the old one beside the new,
and add a real file of the old shape to ``tests/fixtures``.
"""

from collections.abc import Mapping
from typing import Any

from conformal_monitor.core.errors import InputError

Json = dict[str, Any]

VERSIONS = {"rule": 2, "audit": 2, "ledger": 2, "config": 1, "model": 2}


def stamp(kind: str) -> Json:
    return {"format_version": VERSIONS[kind]}


def check_version(kind: str, stored: Mapping[str, Any]) -> None:
    found = stored.get("format_version")
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(
            f"This {kind} has no valid format_version (found {found!r}), so it is damaged or "
            "was not written for conformal-monitor. Restore it from its source."
        )
    if found > VERSIONS[kind]:
        raise InputError(
            f"This {kind} has format version {found}, but this conformal-monitor reads versions "
            f"up to {VERSIONS[kind]}. Upgrade conformal-monitor to open it."
        )
