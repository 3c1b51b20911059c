"""Keep the models' deployments running, also through an outage of Prefect."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import cast
from uuid import UUID

from prefect.client.orchestration import get_client
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL, temporary_settings

from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.flows.client import api_problem, cancel_late_runs, ui_address
from conformal_monitor.flows.deployments import model_deployments, refuse_takeover, schedule_zone
from conformal_monitor.flows.failures import Outage, describe, remember_channels
from conformal_monitor.flows.local_server import LocalServer
from conformal_monitor.flows.process import PromptRunner, exit_on_signals, health_endpoint
from conformal_monitor.settings.combined import Settings

_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 60


class Service:
    """Building one checks the schedules; ``run`` ends on Ctrl-C or SIGTERM."""

    def __init__(
        self, config: Path, models: Mapping[str, Settings], say: Callable[[str], None]
    ) -> None:
        self._models, self._say = models, say
        self._deployments = {n: model_deployments(n, config, s) for n, s in models.items()}
        self._outages: dict[str, Outage] = {}
        self._runner: Runner | None = None
        self._down = False
        self._pause = _FIRST_PAUSE_SECONDS

    def run(self, server: LocalServer | None) -> None:
        exit_on_signals()
        remember_channels(self._models)
        with ExitStack() as stack:
            stack.enter_context(health_endpoint(self._last_poll))
            if server:
                self._say("No Prefect API is configured, so a local server is starting.")
                stack.callback(server.stop)
                stack.enter_context(temporary_settings({PREFECT_API_URL: f"{server.url}/api"}))
                server.ensure_running()
            if problem := api_problem():
                raise ConformalMonitorError(
                    f"{problem}. Start it, or unset PREFECT_API_URL to use a local server."
                )
            for name, (audit, _) in self._deployments.items():
                refuse_takeover(name, audit)
            self._runner = self._deploy()
            self._introduce(server.url if server else ui_address())
            while (failure := self._poll(self._runner)) is not None:
                self._runner = self._wait_out(failure, server)

    def _last_poll(self) -> datetime | None:
        return getattr(self._runner, "last_polled", None)

    def _deploy(self) -> Runner:
        """Register the deployments, and catch up at once on whatever was missed."""
        # Pausing on the way out would switch off a successor that has already started.
        runner = PromptRunner(name="conformal-monitor", pause_on_shutdown=False)
        with get_client(sync_client=True) as client:
            for audit, recalibration in self._deployments.values():
                runner.add_deployment(recalibration)
                audit_id = cast(UUID, runner.add_deployment(audit))
                cancel_late_runs(audit_id, **audit.parameters)
                client.create_flow_run_from_deployment(audit_id)
        return runner

    def _introduce(self, address: str) -> None:
        for name, settings in self._models.items():
            when = "every {}" if settings.interval else "on the schedule '{}'"
            when = when.format(settings.schedule)
            self._say(f"Auditing {name} now, and then {when} ({schedule_zone(settings)}).")
        self._say(f"Prefect is at {address}. Ctrl-C stops serving.")

    def _poll(self, runner: Runner) -> Exception | None:
        """Run until told to stop. A runner gives up, for good, after three failed polls."""

        async def follow() -> None:
            while self._last_poll() is None:
                await asyncio.sleep(0.5)
            while self._outages:
                await asyncio.to_thread(self._recover)
                await asyncio.sleep(_LONGEST_PAUSE_SECONDS)

        async def serve() -> None:
            follower = asyncio.create_task(follow())
            # Has asyncio log a failure at once.
            follower.add_done_callback(lambda task: task.cancelled() or task.result())
            try:
                await runner.start()
            finally:
                follower.cancel()

        try:
            asyncio.run(serve())
        except Exception as error:  # noqa: BLE001
            return None if runner.stopping else error
        finally:
            exit_on_signals()
        return None

    def _wait_out(self, failure: Exception, server: LocalServer | None) -> Runner:
        reason = api_problem() or f"Prefect's runner failed ({describe(failure)})"
        self._say(f"{reason}. Audits go on as soon as it is back.")
        self._down = True
        for name in self._models:
            self._outages.setdefault(name, Outage.begin(reason))
        while True:
            for name, outage in self._outages.items():
                outage.report(name, self._models[name])
            time.sleep(self._pause)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
            try:
                if server:
                    server.ensure_running()
                if api_problem() is None:
                    return self._deploy()
            except Exception as error:  # noqa: BLE001
                self._say(f"Prefect is not ready yet ({describe(error)}).")

    def _recover(self) -> None:
        """Only a poll that worked ends an outage, so a runner that keeps failing alerts once."""
        if self._down:
            self._say("Prefect is back.")
        self._down, self._pause = False, _FIRST_PAUSE_SECONDS
        for name, outage in list(self._outages.items()):
            if outage.end(name, self._models[name], "Prefect is back, so audits go on."):
                del self._outages[name]
