"""``conformal-monitor status``."""

import re
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from conformal_monitor.cli import window_rows
from conformal_monitor.cli.options import AsJson
from conformal_monitor.cli.output import print_json, progress, say, wrapped
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.standing import RECENT_WINDOWS, NextStep
from conformal_monitor.core.wording import NOTHING, counted, moment, percent, shortened

if TYPE_CHECKING:
    from conformal_monitor.core.history import History
    from conformal_monitor.core.verdict import Verdict
    from conformal_monitor.reporting.situation import Situation

_OneName = Annotated[
    str | None, typer.Argument(help="Show this model in full. Default: all.", show_default=False)
]
_Prometheus = Annotated[
    bool, typer.Option("--prometheus", help="Print metrics in Prometheus' text format.")
]

_NAME_WIDTH = 13
_LINE = "{:<13} {:>7}  {:<7} {:>6}  {:<11} {:>8} {:>8}  {}"
_TREND_WIDTH = 10
_SIGNS = {"ok": ".", "no_data": "_", "drift": "d", "breach": "B"}
_KEY = (
    "Coverage is the lowest class's in the last window.\n"
    "Trend, oldest first: . ok   d drift   B breach   _ no data   | new baseline"
)
_WINDOWS_IN_FULL = 10


def status(name: _OneName = None, as_json: AsJson = False, prometheus: _Prometheus = False) -> None:
    """Show every monitored model: its version, state, last window and recent trend."""
    if prometheus:
        if as_json:
            raise InputError("Give either --json or --prometheus, not both.")
        from conformal_monitor.jobs.fleet import prometheus_metrics

        # The format is UTF-8 with bare line feeds, whatever the terminal's.
        sys.stdout.buffer.write(prometheus_metrics(name).encode())
        return
    with progress("Reading the ledger"):
        from conformal_monitor.jobs.status import situation_of, situations

        found = situations() if name is None else [situation_of(name)]
    if as_json:
        for model in found:
            print_json(_as_json(model))
    elif name is not None:
        _show_in_full(found[0])
    elif found:
        _show_all(found)
    else:
        say("This MLflow store has no monitored model. Check MLFLOW_TRACKING_URI, or begin")
        say("with `conformal-monitor register` or `conformal-monitor demo`.")


def _show_all(models: "list[Situation]") -> None:
    until = window_rows.until_title([r for model in models for r in model.history.windows[-1:]])
    titles = ("model", "version", "status", "window", until, "coverage", "deferral", "trend")
    say(_LINE.format(*titles))
    for model in models:
        name = shortened(model.history.name, 256)
        if len(name) > _NAME_WIDTH:
            # A name is never cut, since commands need it whole.
            say(name)
            name = ""
        word = window_rows.status_word(model.status)
        say(_LINE.format(name, model.version, word, *_last_window(model.history)).rstrip())
    say(f"\n{_KEY}")
    for model in models:
        if model.step != NextStep.NOTHING or model.history.standing.undelivered:
            say()
            _explain(model, ("Since", "Why"))


def _show_in_full(model: "Situation") -> None:
    _explain(model, tuple(term for term, _ in model.facts))
    if records := model.history.windows[-_WINDOWS_IN_FULL:]:
        say(f"\n{window_rows.header(records[-1])}")
        for record in records:
            say(window_rows.row(record))


def _explain(model: "Situation", terms: tuple[str, ...]) -> None:
    undelivered = model.history.standing.undelivered
    say(wrapped(f"{shortened(model.history.name, 256)}: {model.headline}."))
    lines = [("Next step", model.next_step), *(f for f in model.facts if f[0] in terms)]
    if undelivered:
        stuck = f"{counted(undelivered, 'alert')} not delivered; the next audit tries again."
        lines.append(("Alerts", stuck))
    for term, text in lines:
        say(f"  {term:<15}{_with_whole_commands(text, indent=17).lstrip()}")


def _with_whole_commands(text: str, indent: int) -> str:
    """Wrapped, but never inside a command, which is there to be copied."""
    glued = re.sub("`[^`]*`", lambda command: command[0].replace(" ", "\0"), text)
    return wrapped(glued, indent=" " * indent).replace("\0", " ")


def _last_window(history: "History") -> tuple[object, ...]:
    if not history.windows:
        return (NOTHING, NOTHING, NOTHING, NOTHING, "")
    last = history.windows[-1]
    rates = [rate for rate in last.verdict.coverage.values() if rate is not None]
    until = moment(last.end)[:10] if isinstance(last.end, str) else _row(last.end)
    deferral = percent(last.verdict.table.rate("deferral"))
    return last.number, until, percent(min(rates, default=None)), deferral, _trend(history)


def _row(number: int) -> str:
    return f"row {window_rows.short_count(number)}"


def _trend(history: "History") -> str:
    starts = {baseline.first_window for baseline in history.baselines.values()}
    signs = (_SIGNS[r.verdict.status] + "|" * (r.number + 1 in starts) for r in history.windows)
    return "".join(signs)[-_TREND_WIDTH:]


def _unit(verdict: "Verdict") -> Json:
    unit = verdict.unit
    return {"name": unit.name, "learning": unit.learning, "message": unit.sentence(verdict.audit)}


def _as_json(model: "Situation") -> Json:
    recent = model.history.windows[-RECENT_WINDOWS:]
    return {
        "model": model.history.name,
        "version": model.version,
        "status": str(model.status),
        "message": model.headline,
        "next_step": model.next_step,
        "step": model.step.value,
        "challenger": model.history.standing.challenger,
        "undelivered_alerts": model.history.standing.undelivered,
        "unit": _unit(recent[-1].verdict) if recent else None,
        "last_window": window_rows.as_json(recent[-1]) if recent else None,
        "trend": [str(record.verdict.status) for record in recent],
    }
