"""A config describes the log. Rows that a command brings itself need not look like it."""

from collections.abc import Collection
from contextlib import ExitStack
from typing import Any

from conformal_monitor.data.backends.opening import Sources
from conformal_monitor.data.query.columns import find_column
from conformal_monitor.settings.combined import Settings

_NO_LABEL_SOURCE = {"labels": None, "labels_table": None}


def fit_to_rows(
    settings: Settings, source: Any, stated: Collection[str]
) -> tuple[Settings, list[str]]:
    """The options for reading these rows, and notices. Those ``stated`` in the call all stay."""
    inherited = {
        key
        for key in ("time", "id", *_NO_LABEL_SOURCE)
        if getattr(settings, key) and key not in stated
    }
    if not inherited or (source is None and "data" not in stated):
        return settings, []
    with ExitStack() as stack:
        alone = settings.model_copy(update=_NO_LABEL_SOURCE)
        rows = Sources(alone, source, stack, "arrival", {}, growing=False).log
        names, origin = rows.names, rows.origin

    def has(column: str) -> bool:
        return find_column(column, names, origin) is not None

    changes: dict[str, str | None] = {}
    notices = []
    joined = {key for key in _NO_LABEL_SOURCE if getattr(settings, key)}
    id_column = settings.id or ("id" if joined else None)
    if joined and joined <= inherited and has(settings.label or "label"):
        changes |= _NO_LABEL_SOURCE | {"id": id_column}
        notices.append(
            f"The labels in {origin} were used, not the config's source of labels. "
            "To join that too, name it in the command."
        )
        joined = set()
    if id_column and "id" not in stated and not joined and not has(id_column):
        changes["id"] = None
        notices.append(
            f"There is no column {id_column!r} in {origin}, so audits cannot leave its rows out. "
            "Make sure that the log does not hold them."
        )
    # The rows are split at random, so their order in time has no bearing on the promise.
    if "time" in inherited and not has(str(settings.time)):
        changes["time"] = None
    return settings.model_copy(update=changes), notices
