"""A model's two deployments: the audit on a schedule, and the recalibration on an event."""

from datetime import datetime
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
from conformal_monitor.flows import deployed, events
from conformal_monitor.flows.names import TAG, slug
from conformal_monitor.flows.redaction import redacted
from conformal_monitor.settings.combined import Settings

_STORE = "MLflow store: "
_SQLITE = "sqlite:///"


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
        expect={events.RECALIBRATION_NEEDED},
        match=cast(Any, {"prefect.resource.id": events.resource_id(name)}),
    )
    return (
        RunnerDeployment.from_flow(deployed.audit, schedule=_schedule(name, settings), **shared),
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


def _schedule(name: str, settings: Settings) -> Schedule:
    zone = schedule_zone(settings)
    if settings.interval:
        # Midnight on a Monday: runs fall where windows end, and a restart does not shift them.
        anchor = datetime(2024, 1, 1, tzinfo=ZoneInfo(zone))
        return Interval(settings.interval, anchor_date=anchor, timezone=zone, slug="audit")
    try:
        return Cron(settings.schedule, timezone=zone, slug="audit")
    except ValueError:
        raise InputError(
            f"The schedule of {name!r}, {settings.schedule!r}, is not a valid cron line. "
            "Its fields are minute, hour, day, month and weekday, as in '0 6 * * *'."
        ) from None
