"""The tasks of deployed flows. Each reads the config file, so no secret is ever a parameter."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.flows.failures import describe
from conformal_monitor.flows.redaction import redacted
from conformal_monitor.flows.steps import Steps
from conformal_monitor.settings.file import Config


@dataclass(frozen=True)
class Audited:
    """Small enough to come back from another process."""

    headline: str
    windows: int
    need_key: str | None


def _may_pass(_task: Any, _run: Any, state: State[Any]) -> bool:
    return not isinstance(state.data, InputError)


# The same arguments mean new rows an hour later, so a result must never be reused.
_OPTIONS: dict[str, Any] = {
    "cache_policy": NO_CACHE,
    "persist_result": False,
    "retries": 1,
    "retry_delay_seconds": 10,
    "retry_condition_fn": _may_pass,
}


@task(name="audit", task_run_name="audit {name}", **_OPTIONS)
def audit_task(name: str, config: str, inline: bool) -> Audited:
    log = get_run_logger()
    with _steps(name, config) as steps:
        result = steps.audit(
            inline=inline, on_event=lambda event: log.info("%s: %s", name, event.message)
        )
    return Audited(steps.headline, len(result.windows), result.need.key if result.need else None)


@task(name="recalibrate", task_run_name="recalibrate {name}", **_OPTIONS)
def recalibration_task(name: str, config: str, force: bool) -> str:
    with _steps(name, config) as steps:
        steps.recalibrate(force=force)
    return steps.headline


@contextmanager
def _steps(name: str, config: str) -> Iterator[Steps]:
    log = get_run_logger()
    try:
        settings = Config.load(config).settings(name)
        steps = Steps(name, settings, lambda text: log.warning("%s: %s", name, redacted(text)))
        yield steps
    except Exception as error:  # noqa: BLE001
        if not isinstance(error, ConformalMonitorError):
            log.error("%s", redacted(traceback.format_exc()))
        # Prefect logs an error with all its causes, which may quote a password.
        kind = InputError if isinstance(error, InputError) else ConformalMonitorError
        raise kind(describe(error)) from None
    log.info("%s: %s", name, steps.headline)
    steps.publish()
