"""A model's two deployments: the audit on a schedule, and the recalibration on an event."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, cast
from zoneinfo import ZoneInfo

import mlflow
from prefect.client.orchestration import get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron, Interval, Schedule
from prefect.types.entrypoint import EntrypointType

from conformal_monitor._version import __version__
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.wording import redacted
from conformal_monitor.flows import deployed, runs
from conformal_monitor.flows.client import TAG, slug
from conformal_monitor.settings.combined import Settings

_STORE = "MLflow store: "
_SQLITE = "sqlite:///"
_MINUTE, _HOUR, _DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


def model_deployments(
    name: str, config: Path, settings: Settings
) -> tuple[RunnerDeployment, RunnerDeployment]:
    shared: dict[str, Any] = {
        "name": slug(name),
        "parameters": {"name": name, "config": str(config.absolute())},
        "tags": [TAG],
        "description": f"{_STORE}{_store_address()}",
        "version": __version__,
        # With a module path the run copies no code and keeps the runner's working folder, so
        # relative paths and MLflow's default store mean what they mean in the shell.
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    trigger = DeploymentEventTrigger(
        name=f"Recalibrate {slug(name)}",
        expect={runs.RECALIBRATION_NEEDED},
        match=cast(Any, {"prefect.resource.id": runs.resource_id(name)}),
    )
    return (
        RunnerDeployment.from_flow(deployed.audit, schedules=schedules(name, settings), **shared),
        RunnerDeployment.from_flow(deployed.recalibrate, triggers=[trigger], **shared),
    )


def refuse_takeover(name: str, audit: RunnerDeployment) -> None:
    """Two processes with one deployment share its runs, and would audit each other's logs."""
    with get_client(sync_client=True) as client:
        try:
            existing = client.read_deployment_by_name(audit.full_name)
        except ObjectNotFound:
            return
    theirs = existing.description or ""
    if existing.status == "READY" and theirs.startswith(_STORE) and theirs != audit.description:
        raise InputError(
            f"This Prefect already serves a model {name!r} from another MLflow store, "
            f"{theirs.removeprefix(_STORE)}. Stop that `serve` and wait two minutes, or give this "
            "one a Prefect of its own (PREFECT_API_URL, or PREFECT_HOME for a local server)."
        )


def schedule_zone(settings: Settings) -> str:
    return settings.schedule_timezone or settings.timezone


def _store_address() -> str:
    uri = mlflow.get_tracking_uri()
    if uri.startswith(_SQLITE):
        return f"{_SQLITE}{Path(uri.removeprefix(_SQLITE).partition('?')[0]).resolve()}"
    return redacted(uri).replace("***@", "").rstrip("/")


def schedules(name: str, settings: Settings) -> list[Schedule]:
    """Runs fall where windows of the same length end, and a restart does not shift them."""
    zone, interval = schedule_zone(settings), settings.interval
    if interval and (lines := _on_the_wall_clock(interval)):
        slugs = ["audit", *(f"audit-{number + 1}" for number in range(1, len(lines)))]
        return [Cron(line, timezone=zone, slug=s) for line, s in zip(lines, slugs, strict=True)]
    if interval:
        monday = datetime(2024, 1, 1, tzinfo=ZoneInfo(zone))
        return [Interval(interval, anchor_date=monday, timezone=zone, slug="audit")]
    try:
        return [Cron(settings.schedule, timezone=zone, slug="audit")]
    except ValueError:
        raise InputError(
            f"The schedule of {name!r}, {settings.schedule!r}, is not a valid cron line. "
            "Its fields are minute, hour, day, month and weekday, as in '0 6 * * *'."
        ) from None


def _on_the_wall_clock(interval: timedelta) -> list[str]:
    """Cron lines for a week or a part of a day, where Prefect's intervals may ignore the clocks."""
    if interval == 7 * _DAY:
        return ["0 0 * * 1"]
    if not _HOUR < interval <= _DAY or _DAY % interval or interval % _MINUTE:
        return []
    hours: dict[int, list[str]] = {}
    for step in range(_DAY // interval):
        hour, minute = divmod(step * interval // _MINUTE, 60)
        hours.setdefault(minute, []).append(str(hour))
    return [f"{minute} {','.join(listed)} * * *" for minute, listed in hours.items()]
