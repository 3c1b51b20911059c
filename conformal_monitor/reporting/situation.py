"""Is it broken, since when, why, and what now: the answer that pages and ``status`` lead with."""

import shlex
from dataclasses import dataclass
from typing import Self

from conformal_monitor.core import wording
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.history import Event, History, WindowRecord
from conformal_monitor.core.verdict import Status

TROUBLE = (Status.DRIFT, Status.BREACH)
RECENT_WINDOWS = 20

_NOTHING_TO_DO = "Nothing to do."
_NOTABLE_RISE_IN_DEFERRAL = 0.1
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
    """``incident`` is the last one, which is over unless ``status`` says otherwise."""

    status: Status
    headline: str
    next_step: str
    facts: tuple[tuple[str, str], ...]
    incident: Incident | None

    @property
    def needs_a_look(self) -> bool:
        return not self.next_step.startswith(_NOTHING_TO_DO)


def assess(history: History) -> Situation:
    champion = history.baselines[history.champion]
    current = [record for record in history.windows if record.number >= champion.first_window]
    events = [event for event in history.events if event.window >= champion.first_window]
    incident = Incident.last_in(history)
    judged = next((r for r in reversed(current) if r.verdict.status != Status.NO_DATA), None)
    silence = _silence(history, current)
    remarks = [("Notice", text) for text in _notices(current, events)]
    if incident is not None and incident.latest is judged:
        facts = [
            ("Since", _since(history, incident)),
            ("Why", incident.latest.verdict.explanation),
            ("Features", _features(history, incident)),
            ("No data", silence),
        ]
        step = _remedy(history, judged, events)
        return _situation(judged.verdict.status, _trouble(judged), step, facts + remarks, incident)
    facts = remarks + ([] if incident is None else _aftermath(history, incident))
    if silence:
        step = "Check the jobs that write the log and its labels."
        facts.insert(0, ("Why", silence))
        return _situation(Status.NO_DATA, "Nothing is being checked", step, facts, incident)
    if judged is None:
        headline = f"Version {champion.version} awaits its first labelled window"
        step = f"Run {command('audit', history.name)} once a window has closed."
        if any(record.version != champion.version for record in history.windows[-1:]):
            headline = f"Version {champion.version} has taken over, and is not yet audited"
            step = f"{_reload(champion.version)} The next audit shows whether it holds."
        return _situation(Status.NO_DATA, headline, step, facts, incident)
    step = _pending(history, judged, events) or _NOTHING_TO_DO + _price(history)
    headline = f"No sign of drift or a broken promise in version {judged.version}"
    return _situation(Status.OK, headline, step, facts, incident)


def command(verb: str, name: str, *flags: str) -> str:
    return f"`{shlex.join(['conformal-monitor', verb, name, *flags])}`"


def _situation(
    status: Status, headline: str, step: str, facts: list[tuple[str, str]], last: Incident | None
) -> Situation:
    return Situation(status, headline, step, tuple(fact for fact in facts if fact[1]), last)


def _trouble(record: WindowRecord) -> str:
    verdict, subject = record.verdict, f"Version {record.version}"
    if verdict.broken:
        classes = wording.joined([wording.shortened(label, 40) for label in verdict.broken], 3)
        noun = "class" if len(verdict.broken) == 1 else "classes"
        return f"{subject} breaks its promise for {noun} {classes}"
    if verdict.status == Status.BREACH:
        return f"{subject} is over a budget"
    changed = "The data" if verdict.drifted else "A segment"
    return f"{changed} changed, with no sign of a broken promise"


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
    """Whoever follows an alert may find it mended already, and still wants to know what it was."""
    latest = incident.latest
    span = wording.windows(incident.onset, latest.number)
    what = f"{latest.verdict.status.capitalize()} in version {latest.version}, {span}."
    if history.windows[-1].number - latest.number > RECENT_WINDOWS:
        return [("Last incident", what)]
    endings = (e for e in history.events if e.kind in _ENDINGS and e.window >= latest.number)
    return [
        ("Last incident", f"{what} {latest.verdict.explanation}"),
        ("Features", _features(history, incident)),
        ("Ended by", next((_account(event) for event in endings), "")),
    ]


def _account(event: Event) -> str:
    """An event's message without its advice, which was for that moment."""
    return event.message.partition(" Reload servers")[0]


def _remedy(history: History, record: WindowRecord, events: list[Event]) -> str:
    if pending := _pending(history, record, events):
        return pending
    name, verdict = history.name, record.verdict
    decided = next((e for e in reversed(events) if e.kind in ("waiting", "retrain")), None)
    if decided is not None and decided.kind == "retrain":
        return f"Retrain the model and register it: recalibration was refused. {decided.message}"
    if decided is not None:
        return (
            "Keep the audits running: recalibration starts once it has enough rows. "
            f"As of window {decided.window}: {decided.message}"
        )
    if verdict.broken:
        return (
            f"Make new thresholds with {command('recalibrate', name, '--force')}. "
            "They restore coverage by deferring more."
        )
    if verdict.status == Status.BREACH:
        return "Retrain the model or revise the budget. New thresholds cannot mend this."
    return (
        "Not urgent: coverage is still being tested. If the change is harmless, accept it with "
        f"{command('rebaseline', name)}."
    )


def _pending(history: History, record: WindowRecord, events: list[Event]) -> str:
    """What only a person can do."""
    champion = history.baselines[history.champion].version
    if any(part.version != champion for part in record.parts) and (
        record.version != champion or any(event.kind == "stale_rule" for event in events)
    ):
        return f"{_reload(champion)} Window {record.number} has rows served by another."
    if challengers := [event.version for event in events if event.kind == "challenger"]:
        return (
            f"Version {challengers[-1]} passed its gate and waits as @challenger. "
            f"Put it in service with {command('promote', history.name)}."
        )
    return ""


def _price(history: History) -> str:
    """What keeping the promise has come to cost, since the last model that a person supplied."""
    made = {e.version: e.details for e in history.events if e.kind == "promoted"}
    audits = {baseline.version: baseline.audit for baseline in history.baselines.values()}
    version = champion = history.baselines[history.champion].version
    while (parent := made.get(version, {}).get("parent")) in audits and parent < version:
        version = parent
    was, now = (audits[v].rate("deferral") or 0 for v in (version, champion))
    if now - was < _NOTABLE_RISE_IN_DEFERRAL:
        return ""
    return (
        f" Since version {version}, recalibration has raised the deferral to expect from "
        f"{wording.percent(was)} to {wording.percent(now)}: retraining may win that back."
    )


def _reload(version: int) -> str:
    return f"Reload the model servers, so that they use version {version}."


def _silence(history: History, current: list[WindowRecord]) -> str:
    missing: list[str] = []
    for event in history.events:
        if event.kind == "no_data":
            missing.append(event.message)
        elif event.kind == "data_resumed" and missing:
            missing.pop()
    if missing:
        return missing[-1]
    if current and current[-1].verdict.status == Status.NO_DATA:
        lacks = "labels" if current[-1].rows else "rows"
        return f"The last window, number {current[-1].number}, has no {lacks}."
    return ""


def _notices(current: list[WindowRecord], events: list[Event]) -> list[str]:
    if not current:
        return []
    last = current[-1]
    said = {
        event.kind: event.message
        for event in events
        if event.kind in ("unlabelled", "changed_rows", "costs")
        and last.number - event.window <= RECENT_WINDOWS
    }
    return list(dict.fromkeys([*said.values(), *last.notices, *last.verdict.notices]))
