"""After an outage one run does the work of all that were missed.

A deployment's concurrency limit could do this too, but its slot may outlive a killed run.
"""

from datetime import UTC, datetime
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.states import Cancelled

from conformal_monitor.flows.names import DEFAULT_CONFIG

_WHY = "Another run does this one's work."


def cancel_late_runs(deployment_id: UUID | str, name: str | None, config: str) -> None:
    """Cancel a model's scheduled runs that are due already. Call it before reading any data."""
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
                client.set_flow_run_state(run.id, Cancelled(name="Superseded", message=_WHY))
