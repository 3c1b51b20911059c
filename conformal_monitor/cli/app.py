"""The ``conformal-monitor`` command."""

import io
import os
import sys
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import typer

from conformal_monitor._version import __version__
from conformal_monitor.cli.audit import audit
from conformal_monitor.cli.backtest import backtest
from conformal_monitor.cli.decisions import promote, rebaseline, recalibrate, rollback
from conformal_monitor.cli.demo import demo
from conformal_monitor.cli.export import export
from conformal_monitor.cli.output import notice, say, wrapped
from conformal_monitor.cli.plan import plan
from conformal_monitor.cli.register import register
from conformal_monitor.cli.report import diagnose, report
from conformal_monitor.cli.serve import init, serve
from conformal_monitor.cli.status import status
from conformal_monitor.core.errors import ConformalMonitorError, InputError, notices_to
from conformal_monitor.core.wording import redacted

_QUIET_LIBRARIES = {
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_PRINT_MODEL_URLS_ON_CREATION": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

# Command modules import their jobs inside the function, which keeps --help quick.
_COMMANDS: list[Any] = [
    demo,
    register,
    audit,
    status,
    report,
    export,
    diagnose,
    recalibrate,
    promote,
    rollback,
    rebaseline,
    backtest,
    plan,
    init,
    serve,
]
for _command in _COMMANDS:
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"conformal-monitor {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Keep a deployed classifier honest: register it, audit its windows, recalibrate on drift."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 if done, 1 if failed, 2 on bad input, and 3 if ``--fail-on`` was reached."""
    for variable, value in _QUIET_LIBRARIES.items():
        os.environ.setdefault(variable, value)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # whose encoding may lack a letter of users' text
            stream.reconfigure(errors="backslashreplace")
    with notices_to(partial(_notice_once, set())):
        try:
            app(arguments, prog_name="conformal-monitor")
        except ConformalMonitorError as error:
            notice(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except Exception as error:
            if not type(error).__module__.startswith(("mlflow.", "sqlalchemy.")):
                raise
            notice(f"Error: {_store_failure(error)}")
            sys.exit(1)


def _store_failure(error: Exception) -> str:
    cause = redacted(str(error).strip().partition("\n")[0])
    return (
        f"MLflow failed: {cause.rstrip('.')}. Check MLFLOW_TRACKING_URI and the store behind it, "
        "then run this again: it carries on where it stopped."
    )


def _notice_once(shown: set[str], text: str) -> None:
    if text not in shown:
        shown.add(text)
        notice(wrapped(f"Notice: {text}"))
