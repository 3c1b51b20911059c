"""``conformal-monitor report`` and ``diagnose``."""

from pathlib import Path
from typing import Annotated

import typer

from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import print_json, progress, say, wrapped
from conformal_monitor.core.wording import shortened, windows
from conformal_monitor.settings.log import LogSettings
from conformal_monitor.settings.windows import WindowSettings

_OneName = Annotated[
    str | None, typer.Argument(help="The model. Default: all.", show_default=False)
]
_Pages = Annotated[
    int,
    typer.Option(
        min=0, metavar="N", help="With no name: also write the reports of the worst N models."
    ),
]
_Output = Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")]
_Last = Annotated[
    int | None,
    typer.Option(
        min=20, metavar="N", help="Show only the last N windows. Default: all, or 100 with no name."
    ),
]
_FromWindow = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="WINDOW", help="The first window to use. Default: the onset, or the last 20."
    ),
]
_MOST_FEATURES = 10
_CHANGE_COLUMN = 37


@with_options("mlflow_ui")
def report(
    options: Options,
    name: _OneName = None,
    output: _Output = Path("report.html"),
    last: _Last = None,
    pages: _Pages = 10,
) -> None:
    """Write one page that says whether the model is broken, since when, why, and what now.

    With no name, the page has all models, the worst first.
    """
    if name is None:
        with progress("Reading the ledgers"):
            from conformal_monitor.jobs.fleet import write_fleet_report

            headline = write_fleet_report(output, options.settings(), pages, last)
        say(f"{headline}.\nWrote {output}.")
        return
    with progress("Reading the ledger"):
        from conformal_monitor.jobs.report import ARTIFACT, write_report

        written = write_report(name, output, last)
    say(wrapped(f"{written.situation.headline}. {written.situation.next_step}"))
    say(f"Wrote {output}.")
    if written.logged:
        say(f"Logged it to MLflow as {ARTIFACT}, {_place(written.situation.version, written.link)}")


@with_options(LogSettings, WindowSettings, "diagnosis_rows")
def diagnose(
    name: Name, options: Options, from_window: _FromWindow = None, as_json: AsJson = False
) -> None:
    """Rank the features by how far they moved, and log Evidently's report to MLflow."""
    with progress("Comparing features"):
        from conformal_monitor.jobs.audit import run_diagnosis

        done = run_diagnosis(name, options.settings(name), since=from_window)
    found = done.diagnosis
    if as_json:
        span = {"first_window": done.first_window, "last_window": done.last_window}
        print_json({"version": done.version, "message": found.sentence} | span | found.to_dict())
        return
    compared = (
        f"{found.current_rows:,} rows of {windows(done.first_window, done.last_window)} against "
        f"{found.reference_rows:,} reference rows of version {done.version}."
    )
    say(wrapped(f"{compared} {found.sentence}"))
    if found.shifts:
        say(f"\n{'feature':<22} effect        reference to current")
    for shift in found.shifts[:_MOST_FEATURES]:
        moved = "moved" if shift.moved else ""
        change = wrapped(shortened(shift.change, 200), indent=" " * _CHANGE_COLUMN).lstrip()
        say(f"{shortened(shift.feature, 22):<22} {shift.effect:6.2f} {moved:<6} {change}")
        if shift.where:
            say(f" {shift.where}")
    if found.artifact:
        say(f"\nEvidently's report is {found.artifact}, {_place(done.version, done.link)}")


def _place(version: int, link: str | None) -> str:
    return f'in the run "v{version} windows".' if link is None else f"at {link}"
