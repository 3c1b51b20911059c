"""The commands ``recalibrate``, ``promote``, ``rollback`` and ``rebaseline``."""

from typing import TYPE_CHECKING, Annotated

import typer

from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import print_json, progress, say, wrapped
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.settings import verbs

if TYPE_CHECKING:
    from conformal_monitor.jobs.audit import Decision

_Force = Annotated[bool, typer.Option("--force", help="Promote although the gate was failed.")]
_Anyway = Annotated[
    bool, typer.Option("--force", help="Recalibrate even if no incident calls for it.")
]
_To = Annotated[
    int | None,
    typer.Option(min=1, metavar="VERSION", help="Default: the champion before this one."),
]
_Since = Annotated[
    int | None,
    typer.Option(min=1, metavar="WINDOW", help="The first window to use. Default: the onset."),
]


@with_options(*verbs.DECIDE)
def promote(name: Name, options: Options, force: _Force = False, as_json: AsJson = False) -> None:
    """Make @challenger the champion."""
    from conformal_monitor.jobs import audit as jobs

    _show(jobs.promote(name, options.settings(name), force=force), as_json)


@with_options(*verbs.DECIDE)
def rollback(name: Name, options: Options, to: _To = None, as_json: AsJson = False) -> None:
    """Return to the previous champion. The next audit does not undo it."""
    from conformal_monitor.jobs import audit as jobs

    _show(jobs.rollback(name, options.settings(name), to=to), as_json)


@with_options(*verbs.REBASELINE)
def rebaseline(name: Name, options: Options, since: _Since = None, as_json: AsJson = False) -> None:
    """Accept a harmless drift: the same thresholds, with a new audit."""
    from conformal_monitor.jobs import audit as jobs

    _show(jobs.rebaseline(name, options.settings(name), since=since), as_json)


@with_options(*verbs.AUDIT)
def recalibrate(
    name: Name, options: Options, force: _Anyway = False, as_json: AsJson = False
) -> None:
    """Make new thresholds from the rows since the onset, and promote them if they pass."""
    settings = options.settings(name)
    with progress(f"Recalibrating {name}"):
        if prefect_api_configured():
            from conformal_monitor.flows.runs import recalibrate_with_prefect

            decision = recalibrate_with_prefect(name, settings, force=force)
        else:
            from conformal_monitor.jobs.audit import run_recalibration

            decision = run_recalibration(name, settings, force=force)
    _show(decision, as_json)


def _show(decision: "Decision", as_json: bool) -> None:
    if as_json:
        print_json(
            {"outcome": decision.outcome, "version": decision.version, "message": decision.message}
        )
        return
    say(wrapped(decision.message))
    for event in decision.events:
        if "before" in event.details:
            from conformal_monitor.cli.profile import side_by_side

            say()
            side_by_side(event.details["before"], event.details["after"])
