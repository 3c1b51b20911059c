"""Printing what a rule promises, and the rates to expect of it."""

from typing import TYPE_CHECKING

from conformal_monitor.cli.output import say, wrapped
from conformal_monitor.core.formats import Json
from conformal_monitor.core.wording import percent, shortened

if TYPE_CHECKING:
    from conformal_monitor.core.audit import Audit

_TITLES = {
    "singleton": "Commits to one class",
    "deferral": "Defers",
    "wrong_singleton": "Commits and is wrong",
}
_MOST_CLASSES = 12


def show_promise(audit: "Audit") -> None:
    sentences = audit.rule.promise()
    for sentence in sentences[:_MOST_CLASSES]:
        say(wrapped(sentence, indent="  "))
    if len(sentences) > _MOST_CLASSES:
        say(f"  The model's rule.json has the other {len(sentences) - _MOST_CLASSES:,} classes.")


def show_rates(audit: "Audit") -> None:
    from conformal_monitor.core.profile import profile

    source = "leave-one-out (an estimate) on" if audit.proxy else "an audit of"
    say(f"Rates to expect, from {source} {audit.table.n:,} rows, with 95% intervals:")
    rates = profile(audit.table)
    for key, title in _titles(rates).items():
        interval = audit.interval(key)
        span = f"({percent(interval.low)} to {percent(interval.high)})"
        say(f"  {title}  {percent(rates[key]):>6}  {span}")


def side_by_side(before: Json, after: Json) -> None:
    """Two rules' rates on the same rows."""
    titles = _titles(before)
    say(f"  {'':{max(map(len, titles.values()))}}  {'before':>6}  {'after':>6}")
    for key, title in titles.items():
        say(f"  {title}  {percent(before[key]):>6}  {percent(after.get(key)):>6}")


def _titles(rates: Json) -> dict[str, str]:
    """Padded row titles. Of many classes, those with the lowest coverage are kept."""
    by_class = [key for key in rates if key.startswith("coverage:")]
    worst = sorted(by_class, key=lambda key: 2 if rates[key] is None else rates[key])
    titles = {
        key: f"Covers class {shortened(key.partition(':')[2], 40)}"
        for key in by_class
        if key in worst[:_MOST_CLASSES]
    }
    titles |= {key: _TITLES.get(key, key) for key in rates if key not in by_class}
    width = max(map(len, titles.values()))
    return {key: title.ljust(width) for key, title in titles.items()}
