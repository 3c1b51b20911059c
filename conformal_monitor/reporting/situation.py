"""Is it broken, since when, why, and what now: the answer that pages and ``status`` lead with."""

from dataclasses import dataclass
from typing import Self

from conformal_monitor.core import wording
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.estimate import ASSUMPTION
from conformal_monitor.core.history import History, WindowRecord
from conformal_monitor.core.standing import RECENT_WINDOWS, TROUBLE, NextStep
from conformal_monitor.core.verdict import Status
from conformal_monitor.loop import messages

_ENDINGS = ("promoted", "rollback", "rebaseline", "adopted")


@dataclass(frozen=True)
class Incident:
    """``opened`` is its first window, and ``alerted`` the first with the status of ``latest``."""

    onset: int
    opened: int
    alerted: WindowRecord
    latest: WindowRecord

    @classmethod
    def last_in(cls, history: History) -> Self | None:
        troubled = [record for record in history.windows if record.verdict.status in TROUBLE]
        if not troubled:
            return None
        latest = troubled[-1]
        own = [r for r in troubled if r.parts[0].baseline == latest.parts[0].baseline]
        alerted = next(r for r in own if r.verdict.status == latest.verdict.status)
        return cls(latest.verdict.onset or alerted.number, own[0].number, alerted, latest)


@dataclass(frozen=True)
class Situation:
    """How a model stands, in words.

    Attributes
    ----------
    status
        ``ok``, ``no_data``, ``drift`` or ``breach``.
    version
        The version at @champion.
    headline, next_step
        What is the case and what to do, for people. ``step`` names the same step for programs.
    facts
        Pairs such as ``("Since", ...)`` and ``("Why", ...)``.
    """

    history: History
    facts: tuple[tuple[str, str], ...]
    incident: Incident | None  # the last one, which is over unless the status says otherwise

    @property
    def status(self) -> Status:
        return self.history.standing.status

    @property
    def step(self) -> NextStep:
        return self.history.standing.step

    @property
    def version(self) -> int:
        return self.history.standing.champion

    @property
    def headline(self) -> str:
        return messages.headline(self.history.standing)

    @property
    def next_step(self) -> str:
        return messages.next_step(self.history.standing, self.history.name)

    def __repr__(self) -> str:
        return f"{self.history.name} is {self.status}: {self.headline}. {self.next_step}"


def assess(history: History) -> Situation:
    standing, incident = history.standing, Incident.last_in(history)
    remarks = [("Labels", waiting_for_labels(standing.waiting)), ("Estimated", _estimated(history))]
    remarks += [("Notice", text) for text in _notices(history)]
    if incident is not None and standing.status in TROUBLE:
        facts = [
            ("Since", _since(history, incident)),
            ("Why", incident.latest.verdict.explanation),
            ("Features", _features(history, incident)),
            ("No data", standing.silence),
            *remarks,
        ]
    else:
        facts = [("Why", standing.silence), *remarks]
        facts += [] if incident is None else _aftermath(history, incident)
    facts.append(("Unit", _unit(history)))
    return Situation(history, tuple(fact for fact in facts if fact[1]), incident)


def waiting_for_labels(windows: int) -> str:
    if not windows:
        return ""
    return (
        f"{wording.counted(windows, 'window')} still {'lack' if windows > 1 else 'lacks'} labels. "
        "Until those are in, or look like a fair sample, only a breach that no missing label "
        "could undo is reported."
    )


def _unit(history: History) -> str:
    """As of the last window. Before the first, the kind of window is not known yet."""
    if not history.windows:
        return ""
    verdict = history.windows[-1].verdict
    return verdict.unit.sentence(verdict.audit)


def _estimated(history: History) -> str:
    if not history.windows or (estimate := history.windows[-1].verdict.estimated) is None:
        return ""
    return f"{estimate.sentence(history.windows[-1].number)} {ASSUMPTION}"


def _since(history: History, incident: Incident) -> str:
    start = next((r.start for r in history.windows if r.number == incident.onset), None)
    when = "" if start is None else f" ({wording.beginning(start)})"
    since = f"The change most likely began in window {incident.onset}{when}."
    first = history.windows[0]
    if incident.alerted is first and first.number > 1:  # the alert may be older than this history
        return since
    return f"{since} The alert came in window {incident.alerted.number}."


def _features(history: History, incident: Incident) -> str:
    """A breach may begin after the drift that opened its incident, and had it diagnosed."""
    start = min(incident.onset, incident.opened)
    for event in reversed(history.events):
        about_it = event.version == incident.latest.version and event.window >= start
        if event.kind == "diagnosis" and about_it:
            return Diagnosis.from_dict(event.details).finding
    return ""


def _aftermath(history: History, incident: Incident) -> list[tuple[str, str]]:
    """Whoever follows an alert may find it repaired, and still wants to know what it was."""
    latest = incident.latest
    span = wording.windows(incident.onset, latest.number)
    what = f"{latest.verdict.status.capitalize()} in version {latest.version}, {span}."
    if history.windows[-1].number - latest.number > RECENT_WINDOWS:
        return [("Last incident", what)]
    endings = (e for e in history.events if e.kind in _ENDINGS and e.window >= latest.number)
    return [
        ("Last incident", f"{what} {latest.verdict.explanation}"),
        ("Features", _features(history, incident)),
        ("Ended by", next((messages.in_hindsight(event, history) for event in endings), "")),
    ]


def _notices(history: History) -> list[str]:
    first = history.baselines[history.champion].first_window
    if not history.windows or (last := history.windows[-1]).number < first:
        return []
    recent = max(first, last.number - RECENT_WINDOWS)
    by_kind = {
        event.kind: event.message
        for event in history.events
        if event.kind in ("unlabelled", "changed_rows", "costs") and event.window >= recent
    }
    return list(dict.fromkeys([*by_kind.values(), *last.notices, *last.verdict.notices]))
