"""What decides which rows are in which window. It must not change under a ledger."""

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.settings.combined import Settings


def define_windows(settings: Settings, position: Json) -> Json:
    if not settings.rows and not settings.every:
        raise InputError(
            "No windows are defined. Give --rows N, or --time COLUMN with --every 1d or the like."
        )
    if settings.rows and not settings.time and (settings.since or settings.delay_time):
        raise InputError(
            "since, and a label_delay in time, need the rows' times. Name their column with "
            "--time, or give the delay in rows, such as 500rows."
        )
    definition: Json = {"where": dict(sorted(settings.where.items()))}
    if settings.rows:
        definition |= {"rows": settings.rows, "by_time": bool(settings.time)}
    else:
        definition |= {"every": settings.every, "timezone": settings.timezone}
    if position and position["definition"] != definition:
        raise InputError(
            f"The window definition has changed: this model was audited with "
            f"{_as_flags(position['definition'])}, and now with {_as_flags(definition)}. Rows "
            "would be counted twice or not at all. Go back, or register the model under a new name."
        )
    return definition


def _as_flags(definition: Json) -> str:
    if "rows" in definition:
        flags = (
            f"--rows {definition['rows']} {'and' if definition['by_time'] else 'without'} --time"
        )
    else:
        flags = f"--every {definition['every']} --timezone {definition['timezone']}"
    return flags + "".join(
        f" --where {name}={value}" for name, value in definition["where"].items()
    )
