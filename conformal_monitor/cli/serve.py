"""The commands ``init`` and ``serve``."""

from pathlib import Path
from typing import Annotated

import typer

from conformal_monitor.cli.options import Options, with_options
from conformal_monitor.cli.output import notice, progress, say
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.settings.file import DEFAULT_PATH
from conformal_monitor.settings.template import commented_config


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
            raise ConformalMonitorError("Fix what failed, and check again.")
        return
    readiness.require_ready(models)
    service.run(None if prefect_api_configured() else LocalServer(port))


def init(
    name: Annotated[
        str | None, typer.Argument(help="A model to give a table to.", show_default=False)
    ] = None,
    config: Annotated[Path, typer.Option(help="The file to write.")] = DEFAULT_PATH,
) -> None:
    """Write a monitor.toml in which every option is explained."""
    try:
        config.parent.mkdir(parents=True, exist_ok=True)
        with config.open("x", encoding="utf-8") as file:
            file.write(commented_config(name))
    except OSError as error:
        raise InputError(
            f"Cannot write {config} ({error.strerror}), and nothing was changed. "
            "Name another file with --config."
        ) from error
    say(f"Wrote {config}. Set data, label, and either rows or time and every.")
    say("Then `conformal-monitor serve --check` tries it, and `conformal-monitor serve` runs it.")
