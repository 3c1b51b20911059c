"""How each monitored model stands."""

from conformal_monitor.core.errors import ConformalMonitorError, warn
from conformal_monitor.core.standing import RECENT_WINDOWS, TROUBLE
from conformal_monitor.reporting.situation import Situation, assess
from conformal_monitor.tracking.ledger.reader import monitored_names, read_summary

# An open incident is followed back this far for its diagnosis and the decisions about it.
_MOST_WINDOWS = 300


def situation_of(name: str) -> Situation:
    situation = assess(read_summary(name, RECENT_WINDOWS).history)
    windows, incident = situation.history.windows, situation.incident
    first = windows[0].number if windows else 1
    if first > 1 and situation.status in TROUBLE and (not incident or incident.onset <= first):
        return assess(read_summary(name, _MOST_WINDOWS).history)
    return situation


def situations() -> list[Situation]:
    """One model that cannot be read does not hide the others."""
    found = []
    for name in monitored_names():
        try:
            found.append(situation_of(name))
        except ConformalMonitorError as error:
            warn(f"Model {name!r} is left out. {error}")
    return found
