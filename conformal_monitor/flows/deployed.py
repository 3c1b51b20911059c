"""The flows that ``serve`` and work pools run. ``config`` is the path of a monitor.toml."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from prefect import flow, get_run_logger, runtime, unmapped
from prefect.client.schemas.objects import FlowRun, State
from prefect.exceptions import FailedRun
from prefect.logging import get_logger
from prefect.states import Completed, Failed
from prefect.task_runners import ProcessPoolTaskRunner
from prefect.utilities.urls import url_for

from conformal_monitor.core.errors import InputError
from conformal_monitor.flows import events, failures
from conformal_monitor.flows.late_runs import cancel_late_runs
from conformal_monitor.flows.names import AUDIT_FLOW, DEFAULT_CONFIG, RECALIBRATION_FLOW
from conformal_monitor.flows.tasks import Audited, audit_task, recalibration_task
from conformal_monitor.settings.file import Config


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
            events.request_recalibration(name, config, audited.need_key)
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
