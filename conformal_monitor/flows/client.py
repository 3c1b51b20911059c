"""Talking to the Prefect API: its names for a model, its health, and its late runs."""

import hashlib
import re
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

import httpx
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.settings import (
    PREFECT_API_REQUEST_TIMEOUT,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)
from prefect.states import Cancelled

from conformal_monitor.core.wording import redacted
from conformal_monitor.settings.file import DEFAULT_PATH

AUDIT_FLOW = "conformal-monitor-audit"
RECALIBRATION_FLOW = "conformal-monitor-recalibration"
DEFAULT_CONFIG = str(DEFAULT_PATH)
TAG = "conformal-monitor"

_QUICKLY: dict[Any, int] = {PREFECT_CLIENT_MAX_RETRIES: 0, PREFECT_API_REQUEST_TIMEOUT: 15}


def slug(name: str) -> str:
    """The name itself if every part of Prefect accepts it, else one that no other model has."""
    plain = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[:60]
    if plain == name:
        return name
    return f"{plain or 'model'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def api_address() -> str:
    return redacted(get_current_settings().api.url or "")


def ui_address() -> str:
    return redacted(get_current_settings().ui_url or "") or api_address()


def api_problem() -> str | None:
    try:
        with temporary_settings(_QUICKLY), get_client(sync_client=True) as client:
            # Unlike the health check, this needs the database and the right credentials.
            client.read_flows(limit=1)
    except httpx.HTTPStatusError as error:
        return f"The Prefect API at {api_address()} answered HTTP {error.response.status_code}"
    except Exception as error:  # noqa: BLE001
        return f"The Prefect API at {api_address()} cannot be reached ({type(error).__name__})"
    return None


def cancel_late_runs(deployment_id: UUID | str, name: str | None, config: str) -> None:
    """Cancel a model's scheduled runs that are due already. Call it before reading any data.

    After an outage one run then does the work of all that were missed. A deployment's concurrency
    limit could do this too, but its slot may outlive a killed run.
    """
    late = FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": [deployment_id]},
            "state": {"type": {"any_": ["SCHEDULED"]}},
            "expected_start_time": {"before_": datetime.now(UTC)},
        }
    )
    with get_client(sync_client=True) as client:
        # One page is enough: the next run cancels another.
        for run in client.read_flow_runs(flow_run_filter=late):
            given = run.parameters
            if (given.get("name"), given.get("config", DEFAULT_CONFIG)) == (name, config):
                why = "Another run does this one's work."
                client.set_flow_run_state(run.id, Cancelled(name="Superseded", message=why))
