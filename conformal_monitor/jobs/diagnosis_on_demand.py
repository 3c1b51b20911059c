"""A diagnosis that a person asks for. Like one for an incident, it enters the ledger."""

from dataclasses import dataclass
from typing import Any

from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.errors import InputError
from conformal_monitor.jobs.diagnosis import diagnose
from conformal_monitor.jobs.incidents import feature_frames
from conformal_monitor.jobs.session import Session, in_session
from conformal_monitor.reporting.situation import RECENT_WINDOWS
from conformal_monitor.settings.combined import Settings


@dataclass(frozen=True)
class Diagnosed:
    diagnosis: Diagnosis
    version: int
    first_window: int
    last_window: int
    link: str | None


def run_diagnosis(
    name: str, settings: Settings, *, since: int | None = None, data: Any = None
) -> Diagnosed:
    """From window ``since`` on: by default the onset, or without one the recent windows."""

    def work(session: Session) -> Diagnosed:
        champion, last = session.champion, session.state.last_window
        recent = max(min(champion.first_window, last), last - RECENT_WINDOWS + 1)
        first = since or champion.onset or recent
        if not 1 <= first <= last:
            remedy = "Run `audit` first" + (", or lower --from-window" if last else "")
            raise InputError(
                f"Model {name!r} has {last} audited windows, so there are no rows from window "
                f"{max(first, 1)} on. {remedy}."
            )
        # Rows are compared with the reference of the version that served the first of them.
        then = [b for b in session.state.baselines if b.first_window <= first]
        baseline = champion if champion in then else max(then or [champion], key=lambda b: b.number)
        frames = feature_frames(session, baseline, first, last)
        if frames is None:
            raise InputError(
                f"There are no features to compare for version {baseline.version}. The log needs "
                "feature columns, and the same ones as the data that the model was registered on."
            )
        session.journal.lock()
        found = diagnose(session.client, baseline.run_id, *frames, settings, last)
        session.tell("diagnosis", found.sentence, found.to_dict(), about=baseline)
        session.commit()
        return Diagnosed(found, baseline.version, first, last, session.link(baseline))

    return in_session(name, settings, work, data)
