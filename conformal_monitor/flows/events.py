"""The events that Prefect's automations can react to."""

from uuid import NAMESPACE_URL, uuid5

from prefect.events import emit_event

from conformal_monitor.core.history import Event
from conformal_monitor.flows.names import slug

RECALIBRATION_NEEDED = "conformal-monitor.recalibration-needed"


def resource_id(name: str) -> str:
    return f"conformal-monitor.model.{slug(name)}"


def announce(name: str, event: Event) -> None:
    payload = {
        "model": name,
        "version": event.version,
        "window": event.window,
        "message": event.message,
    }
    emit_event(f"conformal-monitor.{event.kind}", _resource(name), payload=payload)


def request_recalibration(name: str, config: str, need_key: str) -> None:
    """Prefect confirms nothing here. If the event is lost, the next audit finds the need."""
    identity = uuid5(NAMESPACE_URL, f"{resource_id(name)}/{need_key}")
    payload = {"model": name, "config": config}
    emit_event(RECALIBRATION_NEEDED, _resource(name), payload=payload, id=identity)


def _resource(name: str) -> dict[str, str]:
    return {"prefect.resource.id": resource_id(name), "prefect.resource.name": name[:250]}
