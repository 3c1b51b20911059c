"""``conformal-monitor backtest``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from conformal_monitor.cli.options import AsJson, Options, with_options
from conformal_monitor.cli.output import notice, print_json, progress, say, wrapped
from conformal_monitor.core.errors import InputError
from conformal_monitor.settings import verbs

if TYPE_CHECKING:
    from conformal_monitor.jobs.backtest_result import Backtest

_Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="Also write a report to this HTML file.")
]
_MOST_EVENTS = 12


@with_options(*verbs.BACKTEST)
def backtest(options: Options, output: _Output = None, as_json: AsJson = False) -> None:
    """Replay a labelled history, and show what the monitor and recalibration would have done."""
    settings = options.settings()
    if output is not None and (output.is_dir() or not output.parent.is_dir()):
        raise InputError(f"Cannot write {output}. Give --output a file in a folder that exists.")
    with progress("Replaying the history"):
        from conformal_monitor.jobs.backtest import run_backtest
        from conformal_monitor.reporting.layout import write_page

        result = run_backtest(settings)
    for text in result.notices:
        notice(wrapped(f"Notice: {text}"))
    if as_json:
        print_json(result.to_dict())
    else:
        _print_events(result)
        say(repr(result))
    if output is not None:
        write_page(result.to_html(), output)
        (notice if as_json else say)(f"Wrote {output}.")


def _print_events(result: "Backtest") -> None:
    from conformal_monitor.loop.messages import in_hindsight

    # A wait is worth a line only if it never ended.
    events = [e for e in result.events if e.kind != "waiting" or e is result.events[-1]]
    for event in events[:_MOST_EVENTS]:
        say(wrapped(f"Window {event.window}, {event.kind}: {in_hindsight(event, result.history)}"))
    if len(events) > _MOST_EVENTS:
        say(f"... and {len(events) - _MOST_EVENTS:,} more events; --json and --output have all.")
    if events:
        say()
