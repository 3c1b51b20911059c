"""How each monitored model stands."""

from dataclasses import dataclass

from conformal_monitor.core.errors import ConformalMonitorError, warn
from conformal_monitor.core.history import History
from conformal_monitor.reporting.situation import RECENT_WINDOWS, TROUBLE, Situation, assess
from conformal_monitor.tracking.ledger.reader import monitored_names, read_summary

# An open incident is followed back this far for its diagnosis and the decisions about it.
_MOST_WINDOWS = 300


@dataclass(frozen=True)
class Standing:
    history: History
    situation: Situation
    challenger: int | None
    undelivered: int

    @property
    def version(self) -> int:
        return self.history.baselines[self.history.champion].version


def standing(name: str) -> Standing:
    summary = read_summary(name, RECENT_WINDOWS)
    situation, windows = assess(summary.history), summary.history.windows
    if windows and windows[0].number > 1:
        unlabelled = not any(record.labelled for record in windows)
        onset = situation.incident.onset if situation.incident else 0
        if unlabelled or (situation.status in TROUBLE and onset <= windows[0].number):
            summary = read_summary(name, _MOST_WINDOWS)
            situation = assess(summary.history)
    return Standing(summary.history, situation, summary.challenger, summary.undelivered)


def standings() -> list[Standing]:
    """One model that cannot be read does not hide the others."""
    found = []
    for name in monitored_names():
        try:
            found.append(standing(name))
        except ConformalMonitorError as error:
            warn(f"Model {name!r} is left out. {error}")
    return found
