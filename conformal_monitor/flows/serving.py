"""Keep the models' deployments running, also through an outage of Prefect."""

import asyncio
import signal
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from prefect.client.orchestration import get_client
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL, PREFECT_RUNNER_SERVER_ENABLE, temporary_settings

from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.flows.api import api_address, api_problem
from conformal_monitor.flows.deployments import model_deployments, schedule_zone
from conformal_monitor.flows.failures import Outage, describe, remember_channels
from conformal_monitor.flows.late_runs import cancel_late_runs
from conformal_monitor.flows.local_server import LocalServer
from conformal_monitor.settings.combined import Settings

_RETRY_SECONDS = 5


class Service:
    """Building one checks the schedules; ``run`` returns on SIGTERM."""

    def __init__(
        self, config: Path, models: Mapping[str, Settings], say: Callable[[str], None]
    ) -> None:
        self._models, self._say = models, say
        self._deployments = {n: model_deployments(n, config, s) for n, s in models.items()}

    def run(self, server: LocalServer | None) -> None:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        remember_channels(self._models)
        with ExitStack() as stack:
            if server:
                self._say("No Prefect API is configured, so a local server is starting.")
                stack.callback(server.stop)
                stack.enter_context(temporary_settings({PREFECT_API_URL: f"{server.url}/api"}))
                server.ensure_running()
            if problem := api_problem():
                raise ConformalMonitorError(
                    f"{problem}. Start it, or unset PREFECT_API_URL to use a local server."
                )
            # Pausing on the way out would switch off a successor that has already started.
            runner = Runner(name="conformal-monitor", pause_on_shutdown=False)
            self._deploy(runner)
            self._introduce(server.url if server else api_address())
            while (failure := _poll(runner)) is not None:
                # The runner's health endpoint, if it has one, is still up from the first time.
                stack.enter_context(temporary_settings({PREFECT_RUNNER_SERVER_ENABLE: False}))
                self._wait_out(failure, runner, server)

    def _deploy(self, runner: Runner) -> None:
        """Register the deployments, and catch up at once on whatever was missed."""
        with get_client(sync_client=True) as client:
            for name, (audit, recalibration) in self._deployments.items():
                runner.add_deployment(recalibration)
                audit_id = runner.add_deployment(audit)
                cancel_late_runs(audit_id, **audit.parameters)
                client.create_flow_run_from_deployment(audit_id)

    def _introduce(self, address: str) -> None:
        for name, settings in self._models.items():
            when = f"every {settings.schedule}" if settings.interval else f"at {settings.schedule}"
            self._say(f"Auditing {name} now, and then {when} ({schedule_zone(settings)}).")
        self._say(f"Prefect is at {address}. Ctrl-C stops serving.")

    def _wait_out(self, failure: Exception, runner: Runner, server: LocalServer | None) -> None:
        reason = api_problem() or f"Prefect's runner failed ({describe(failure)})"
        self._say(f"{reason}. Audits go on as soon as it is back.")
        outages = {name: Outage.begin(reason) for name in self._models}
        pause = _RETRY_SECONDS
        while True:
            for name, outage in outages.items():
                outage.report(name, self._models[name])
            time.sleep(pause)
            pause = min(2 * pause, 60)
            if server:
                server.ensure_running()
            if api_problem() is None and self._redeploy(runner):
                break
        self._say("Prefect is back.")
        for name, outage in outages.items():
            outage.end(name, self._models[name])

    def _redeploy(self, runner: Runner) -> bool:
        try:
            self._deploy(runner)
        except Exception as error:  # noqa: BLE001
            self._say(f"Prefect is not ready yet ({describe(error)}).")
            return False
        return True


def _poll(runner: Runner) -> Exception | None:
    """Run until told to stop. Prefect's runner gives up after three failed polls."""
    try:
        asyncio.run(runner.start())
    except Exception as error:  # noqa: BLE001
        return None if runner.stopping else error
    return None
