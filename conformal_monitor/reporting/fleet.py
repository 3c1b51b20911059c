"""One page for all models, the worst first."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from conformal_monitor.core import wording
from conformal_monitor.core.standing import NextStep
from conformal_monitor.core.verdict import Status
from conformal_monitor.core.wording import counted, percent, shortened
from conformal_monitor.loop.overview import Arrival, ClassCoverage, Fleet, Overview, Rates
from conformal_monitor.reporting.layout import Cell, render

_WORST_FIRST = ("breach", "unreadable", "drift", "no_data", "ok")
_HEADLINES = {
    "breach": ("is in breach", "are in breach"),
    "unreadable": ("cannot be read", "cannot be read"),
    "drift": ("has drifted", "have drifted"),
    "no_data": ("is not being checked", "are not being checked"),
}
_STEPS = {
    NextStep.NOTHING: "",
    NextStep.AUDIT: "Run an audit",
    NextStep.CHECK_DATA: "Check the log and its labels",
    NextStep.RELOAD: "Reload the servers",
    NextStep.PROMOTE: "Promote the challenger",
    NextStep.AWAIT_ROWS: "Recalibration waits for rows",
    NextStep.AWAIT_RECALIBRATION: "Recalibration is due",
    NextStep.REVISE_BUDGET: "Retrain, or revise the budget",
    NextStep.REBASELINE: "Rebaseline if it is harmless",
}
_NOTHING = Cell(wording.NOTHING)


@dataclass(frozen=True)
class Link:
    """``opens`` says what is there, since a logged report may be older than the row."""

    address: str
    opens: str


@dataclass(frozen=True)
class _Bar:
    """One window of a trend."""

    status: Status
    new_version: bool
    tip: str


def fleet_page(fleet: Fleet, links: Mapping[str, Link], about_links: str = "") -> str:
    now = datetime.now(UTC)
    return render(
        "fleet.html",
        fleet=fleet,
        headline=headline(fleet),
        counts=_counts(fleet),
        statuses={name: _status(fleet, name) for name in worst_first(fleet)},
        links=links,
        about_links=about_links,
        steps={name: _steps(model) for name, model in fleet.models.items()},
        trends={name: _trend(model) for name, model in fleet.models.items()},
        figures={name: (_coverage(m), _deferral(m.rates)) for name, m in fleet.models.items()},
        ages={name: _ages(m, now) for name, m in fleet.models.items()},
    )


def headline(fleet: Fleet) -> str:
    if not (counts := _counts(fleet)):
        return "This MLflow store has no monitored model"
    (status, count), total = next(iter(counts.items())), counted(sum(counts.values()), "model")
    if status == "ok":
        return f"No sign of drift or a broken promise in {total}"
    one, several = _HEADLINES[status]
    return f"{count:,} of {total} {one if count == 1 else several}"


def worst_first(fleet: Fleet) -> list[str]:
    """By status, then those with something to do, then by coverage against the promise."""

    def concern(name: str) -> tuple[int, bool, float, str]:
        rank = _WORST_FIRST.index(_status(fleet, name))
        if (model := fleet.models.get(name)) is None:
            return rank, False, 0, name
        shown = _class_of_most_concern(model)
        return rank, not _steps(model), 0 if shown is None else _margin(shown), name

    return sorted([*fleet.models, *fleet.unreadable], key=concern)


def _status(fleet: Fleet, name: str) -> str:
    return str(fleet.models[name].standing.status) if name in fleet.models else "unreadable"


def _counts(fleet: Fleet) -> dict[str, int]:
    found = Counter(_status(fleet, name) for name in (*fleet.models, *fleet.unreadable))
    return {status: found[status] for status in _WORST_FIRST if found[status]}


def _steps(model: Overview) -> list[str]:
    standing = model.standing
    stuck = (
        f"{counted(standing.undelivered, 'alert')} not delivered" if standing.undelivered else ""
    )
    return [
        text
        for text in (_STEPS.get(standing.step, standing.step.replace("_", " ").capitalize()), stuck)
        if text
    ]


def _class_of_most_concern(model: Overview) -> ClassCoverage | None:
    """One in breach if there is any, and then the furthest below its promise."""
    seen = [c for c in model.rates.coverage if c.rate is not None] if model.rates else []
    broken = set(map(str, model.standing.broken))
    return min(seen, key=lambda c: (c.label not in broken, _margin(c)), default=None)


def _margin(coverage: ClassCoverage) -> float:
    return (coverage.rate or 0) - (coverage.promise or 0)


def _coverage(model: Overview) -> Cell:
    shown = _class_of_most_concern(model)
    if shown is None or model.rates is None:
        return _NOTHING
    promise = "no promise" if shown.promise is None else f"promised {wording.level(shown.promise)}"
    return Cell(
        percent(shown.rate),
        f"class {shortened(shown.label, 18)}, {promise}",
        "breach" if shown.label in map(str, model.standing.broken) else "",
        f"{counted(shown.cases, 'case')} of class {shown.label} in window {model.rates.window}",
    )


def _deferral(rates: Rates | None) -> Cell:
    if rates is None:
        return _NOTHING
    return Cell(percent(rates.deferral), f"expected {percent(rates.expected_deferral)}")


def _trend(model: Overview) -> list[_Bar]:
    bars, before = [], None
    for window, (status, version) in model.trend.items():
        tip = f"Window {window}, version {version}: {status.replace('_', ' ')}"
        bars.append(_Bar(status, before not in (None, version), tip))
        before = version
    return bars


def _ages(model: Overview, now: datetime) -> tuple[Cell, Cell]:
    labels = _age(model.labels, now)
    if model.rates is not None and (share := model.rates.labelled_share) < 1:
        labels = replace(labels, note=f"{labels.note}: {percent(share)}")
    return _age(model.rows, now), labels


def _age(arrival: Arrival | None, now: datetime) -> Cell:
    if arrival is None:
        return Cell("none yet")
    age, when = now - arrival.time, f"{arrival.time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
    if age < timedelta(0):
        text = when[:10]
    elif age < timedelta(hours=2):
        text = f"{age // timedelta(minutes=1)} min ago"
    elif age < timedelta(days=2):
        text = f"{age // timedelta(hours=1)} hours ago"
    else:
        text = f"{age.days:,} days ago"
    return Cell(text, f"window {arrival.window}", tip=when)
