"""The ``serve`` command."""

from typing import Annotated

import typer

from conformal_monitor.cli.options import Options, with_options
from conformal_monitor.cli.output import notice, progress, say
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.settings.file import DEFAULT_PATH


@with_options("schedule", "schedule_timezone")
def serve(
    options: Options,
    names: Annotated[
        list[str] | None,
        typer.Argument(help="The models to serve (default: all in the file).", show_default=False),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, help="The local Prefect server's port (default: 4200, if it is free)."
        ),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Try the models, data and alert channels, then exit.")
    ] = False,
) -> None:
    """Audit on a schedule, alert and recalibrate, until stopped."""
    path = options.config_path or DEFAULT_PATH
    with progress("Checking the models"):
        from conformal_monitor.flows.local_server import LocalServer
        from conformal_monitor.flows.serving import Service
        from conformal_monitor.jobs import readiness

        models = readiness.served_models(path, names or [], options.flags)
        service = Service(path, models, notice)
    if check:
        results = [result for item in models.items() for result in readiness.try_out(*item)]
        for passed, text in results:
            say(f"{'ok' if passed else 'FAILED':<6}  {text}")
        if not all(passed for passed, _ in results):
            raise ConformalMonitorError("Mend what failed, and check again.")
        return
    readiness.require_ready(models)
    service.run(None if prefect_api_configured() else LocalServer(port))
