"""The flows that ``serve`` and work pools run. ``config`` is the path of a monitor.toml.

Each task reads that file itself, so no secret is ever a parameter. Deployments name this module,
so it must not move.
"""

import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from prefect import flow, get_run_logger, runtime, task, unmapped
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import FlowRun, State
from prefect.exceptions import FailedRun
from prefect.logging import get_logger
from prefect.states import Completed, Failed
from prefect.task_runners import ProcessPoolTaskRunner
from prefect.utilities.urls import url_for

from conformal_monitor.core.errors import ConformalMonitorError, InputError, notices_to
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.core.wording import redacted
from conformal_monitor.flows import failures, runs
from conformal_monitor.flows.client import (
    AUDIT_FLOW,
    DEFAULT_CONFIG,
    RECALIBRATION_FLOW,
    cancel_late_runs,
)
from conformal_monitor.flows.failures import describe
from conformal_monitor.flows.runs import Run
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.settings.file import Config


@dataclass(frozen=True)
class Audited:
    """Small enough to come back from another process."""

    headline: str
    windows: int
    need_key: str | None


class _EventLog(Observer):
    def __init__(self, name: str) -> None:
        self._name, self._log = name, get_run_logger()

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        for event in items:
            if isinstance(event, Event):
                self._log.info("%s: %s", self._name, event.message)


def _may_pass(_task: Any, _run: Any, state: State[Any]) -> bool:
    return not isinstance(state.data, InputError)


# The same arguments mean new rows an hour later, so a result must never be reused.
_TASK_OPTIONS: dict[str, Any] = {
    "cache_policy": NO_CACHE,
    "persist_result": False,
    "retries": 1,
    "retry_delay_seconds": 10,
    "retry_condition_fn": _may_pass,
}


@task(name="audit", task_run_name="audit {name}", **_TASK_OPTIONS)
def audit_task(name: str, config: str, inline: bool) -> Audited:
    with _run(name, config) as run:
        result = run.audit(inline=inline)
    return Audited(run.headline, len(result.windows), result.need.key if result.need else None)


@task(name="recalibrate", task_run_name="recalibrate {name}", **_TASK_OPTIONS)
def recalibration_task(name: str, config: str, force: bool) -> str:
    with _run(name, config) as run:
        run.recalibrate(force=force)
    return run.headline


@contextmanager
def _run(name: str, config: str) -> Iterator[Run]:
    log = get_run_logger()
    try:
        settings = Config.load(config).settings(name)
        run = Run(name, settings, _EventLog(name))
        with notices_to(lambda text: log.warning("%s: %s", name, redacted(text))):
            yield run
    except Exception as error:  # noqa: BLE001
        if not isinstance(error, ConformalMonitorError):
            log.error("%s", redacted(traceback.format_exc()))
        # Prefect logs an error with all its causes, which may quote a password.
        kind = InputError if isinstance(error, InputError) else ConformalMonitorError
        raise kind(describe(error)) from None
    log.info("%s: %s", name, run.headline)
    run.publish()


def _report_crash(flow: Any, flow_run: FlowRun, state: State[Any]) -> None:
    """Called by the runner or worker, after the flow run's process has died."""
    given = flow_run.parameters
    config = given.get("config", DEFAULT_CONFIG)
    names = [given["name"]] if "name" in given else list(Config.load(config).models)
    for name in names:
        failures.report_failure(name, config, state.message or "A run crashed", url_for(flow_run))


def _is_news(record: logging.LogRecord) -> bool:
    """A failed run's state says why. Prefect would repeat that under a traceback of its own."""
    return not (record.exc_info and isinstance(record.exc_info[1], FailedRun))


get_logger("flow_runs").addFilter(_is_news)

_OPTIONS: dict[str, Any] = {"persist_result": False, "on_crashed": [_report_crash]}


@flow(name=AUDIT_FLOW, flow_run_name="audit {name}", **_OPTIONS)
def audit(name: str, config: str = DEFAULT_CONFIG) -> State[Any]:
    """Audit a model's new windows, and ask for a recalibration if one is called for."""

    def work() -> str:
        audited = audit_task(name, config, inline=False)
        if audited.need_key is None:
            return audited.headline
        if audited.windows:
            runs.request_recalibration(name, config, audited.need_key)
            return audited.headline
        get_run_logger().info("An earlier run's request is still open, so this run recalibrates.")
        return _recalibrate_and_go_on(name, config, force=False)

    _supersede_late_runs(name, config)
    return _watched(name, config, work)


@flow(name=RECALIBRATION_FLOW, flow_run_name="recalibrate {name}", **_OPTIONS)
def recalibrate(name: str, config: str = DEFAULT_CONFIG, force: bool = False) -> State[Any]:
    """Recalibrate a model if that is called for, then audit the windows that were held up."""
    return _watched(name, config, partial(_recalibrate_and_go_on, name, config, force))


@flow(name=f"{AUDIT_FLOW}-all", task_runner=ProcessPoolTaskRunner(), **_OPTIONS)
def audit_all(config: str = DEFAULT_CONFIG) -> State[Any]:
    """Audit every model of the config file side by side, recalibrating where needed."""
    names = list(Config.load(config).models)
    if not names:
        raise InputError(f"{config} names no model. Give each one a table: [models.NAME].")
    _supersede_late_runs(None, config)
    futures = audit_task.map(names, unmapped(config), unmapped(True))
    failed = [
        name
        for name, future in zip(names, futures, strict=True)
        if _watched(name, config, partial(_headline, future.result)).is_failed()
    ]
    if failed:
        return Failed(message=f"{len(failed)} of {len(names)} models failed: {', '.join(failed)}.")
    return Completed(message=f"Audited {', '.join(names)}.")


def _headline(result: Callable[[], Audited]) -> str:
    return result().headline


def _recalibrate_and_go_on(name: str, config: str, force: bool) -> str:
    decided = recalibration_task(name, config, force)
    return f"{decided} {audit_task(name, config, inline=True).headline}"


def _watched(name: str, config: str, work: Callable[[], str]) -> State[Any]:
    try:
        headline = work()
    except Exception as error:  # noqa: BLE001
        reason = failures.describe(error)
        link = url_for("flow-run", obj_id=runtime.flow_run.id)
        failures.report_failure(name, config, reason, link)
        return Failed(message=reason)
    failures.report_success(name, config)
    return Completed(message=headline)


def _supersede_late_runs(name: str | None, config: str) -> None:
    if runtime.deployment.id:
        cancel_late_runs(runtime.deployment.id, name, config)
