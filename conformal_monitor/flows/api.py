"""Whether the Prefect API can be used just now."""

from typing import Any

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import (
    PREFECT_API_REQUEST_TIMEOUT,
    PREFECT_CLIENT_MAX_RETRIES,
    get_current_settings,
    temporary_settings,
)

from conformal_monitor.flows.redaction import redacted

_QUICKLY: dict[Any, int] = {PREFECT_CLIENT_MAX_RETRIES: 0, PREFECT_API_REQUEST_TIMEOUT: 15}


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
