"""``conformal-monitor export``."""

from pathlib import Path
from typing import Annotated

import typer

from conformal_monitor.cli.output import progress, say
from conformal_monitor.core.wording import counted

_Names = Annotated[
    list[str] | None, typer.Argument(help="The models. Default: all.", show_default=False)
]
_Output = Annotated[
    Path, typer.Option("--output", "-o", help="The .parquet or .csv file to write.")
]
_Last = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Only each model's last N windows. Default: all."),
]


def export(
    names: _Names = None, output: _Output = Path("windows.parquet"), last: _Last = None
) -> None:
    """Write the audited windows as a table, with a row for each model, window and KPI."""
    with progress("Reading the ledger"):
        from conformal_monitor.jobs.fleet import export_windows

        windows = export_windows(names or [], output, last)
    say(f"Wrote {counted(windows, 'window')} to {output}.")
