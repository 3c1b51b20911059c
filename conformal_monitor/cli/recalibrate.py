"""``conformal-monitor recalibrate``."""

from typing import Annotated

import typer

from conformal_monitor.cli.audit import AUDIT_OPTIONS
from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import print_json, progress, say, wrapped
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.cli.promotion import show_profiles

_Force = Annotated[
    bool, typer.Option("--force", help="Recalibrate even if no incident calls for it.")
]


@with_options(*AUDIT_OPTIONS)
def recalibrate(
    name: Name, options: Options, force: _Force = False, as_json: AsJson = False
) -> None:
    """Make new thresholds from the rows since the onset, and promote them if they pass."""
    settings = options.settings(name)
    with progress(f"Recalibrating {name}"):
        if prefect_api_configured():
            from conformal_monitor.flows.recalibration import recalibrate_with_prefect

            decision = recalibrate_with_prefect(name, settings, force=force)
        else:
            from conformal_monitor.jobs.recalibrate import run_recalibration

            decision = run_recalibration(name, settings, force=force)
    if as_json:
        print_json(
            {"outcome": decision.outcome, "version": decision.version, "message": decision.message}
        )
        return
    say(wrapped(decision.message))
    for event in decision.events:
        show_profiles(event)
