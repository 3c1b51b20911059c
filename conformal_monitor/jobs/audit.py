"""The jobs that run the loop on a registered model: audit, recalibrate, and people's decisions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.history import Event, History, WindowRecord, windows_frame
from conformal_monitor.core.standing import RECENT_WINDOWS, SEVERITY, TROUBLE, Standing
from conformal_monitor.core.verdict import Status
from conformal_monitor.core.wording import counted
from conformal_monitor.jobs.wiring import Model, with_model
from conformal_monitor.loop import judge, manual, messages, status
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.loop.respond import Outcome
from conformal_monitor.loop.strategies.base import Need
from conformal_monitor.reporting.situation import waiting_for_labels
from conformal_monitor.settings.combined import Settings


@dataclass(frozen=True)
class AuditResult:
    """What one run added to the ledger, and how the model stands ``now``.

    ``need`` is a recalibration that the remaining windows wait for. ``revised`` numbers the
    earlier windows that were written again, for labels that came late or were corrected.
    """

    name: str
    windows: tuple[WindowRecord, ...]
    events: tuple[Event, ...]
    now: Standing
    need: Need | None
    link: str | None
    revised: tuple[int, ...] = ()

    @property
    def status(self) -> str:
        """The model's status, or a drift or breach that this run met and has repaired."""
        met = [Status(event.kind) for event in self.events if event.kind in TROUBLE]
        return max([status.of_run(self.now, self.windows), *met], key=SEVERITY.__getitem__).value

    @property
    def standing(self) -> str:
        """The model's status after the run."""
        return self.now.status.value

    @property
    def next_step(self) -> str:
        return messages.next_step(self.now, self.name)

    @property
    def caveat(self) -> str:
        """That the trouble is not the champion's, if so."""
        if self.now.status not in TROUBLE or self.now.version == self.now.champion:
            return ""
        return f"It is that of version {self.now.version}, which is no longer @champion."

    @property
    def about_labels(self) -> str:
        """What late labels have changed, and what is still to come."""
        sentences = [f"{counted(len(self.revised), 'earlier window')} revised."] * bool(
            self.revised
        )
        sentences += filter(None, [waiting_for_labels(self.now.waiting)])
        if self.windows and (estimate := self.windows[-1].verdict.estimated):
            sentences.append(f"Estimated: {estimate.sentence(self.windows[-1].number)}")
        return " ".join(sentences)

    def to_frame(self) -> pd.DataFrame:
        """A row for each new window."""
        return windows_frame(self.windows)

    def _repr_html_(self) -> str | None:
        return notebook_html(
            "history_view", History.of_windows(self.name, self.windows, self.events, self.now)
        )

    def __repr__(self) -> str:
        new = counted(len(self.windows), "new window") if self.windows else "No new closed window"
        lines, said = [f"{new}; the status is {self.standing}"], [e.message for e in self.events]
        if self.now.status == Status.NO_DATA:
            said.append(self.now.silence or f"{messages.headline(self.now)}.")
        for sentence in (*said, self.about_labels):
            if sentence not in "".join(lines[-3:]):  # an alert quotes the events that follow it
                lines.append(sentence)
        return "\n  ".join(lines)


@dataclass(frozen=True)
class Decision:
    """What a recalibration or a person's decision came to.

    ``version`` is the candidate, if one was registered, or the version that a person chose.
    """

    outcome: Outcome | str
    version: int | None
    message: str
    events: tuple[Event, ...]
    link: str | None

    def __repr__(self) -> str:
        return f"{self.outcome}: {self.message}"


@dataclass(frozen=True)
class Diagnosed:
    diagnosis: Diagnosis
    version: int
    first_window: int
    last_window: int
    link: str | None


def run_audit(
    name: str,
    settings: Settings,
    *,
    data: Any = None,
    inline: bool = True,
    observer: Observer | None = None,
) -> AuditResult:
    """``inline`` recalibrates on the way; otherwise a ready need ends the run and is handed on."""

    def work(model: Model) -> AuditResult:
        need = model.loop.audit(recalibrate=inline)
        added = tuple(model.committed.windows), tuple(model.committed.events)
        now = status.standing(model.loop.draft.state)
        return AuditResult(
            name, *added, now, need, model.link(), tuple(sorted(model.loop.draft.revised))
        )

    return with_model(name, settings, work, data, observer)


def run_recalibration(
    name: str,
    settings: Settings,
    *,
    data: Any = None,
    force: bool = False,
    observer: Observer | None = None,
) -> Decision:
    def work(model: Model) -> Decision:
        response = model.loop.recalibrate(force)
        return Decision(*response, tuple(model.committed.events), model.link())

    return with_model(name, settings, work, data, observer)


def promote(name: str, settings: Settings, *, force: bool = False) -> Decision:
    return _decide(name, settings, partial(manual.promote, force=force))


def rollback(name: str, settings: Settings, *, to: int | None = None) -> Decision:
    return _decide(name, settings, partial(manual.rollback, to=to))


def rebaseline(name: str, settings: Settings, *, since: int | None = None) -> Decision:
    return _decide(name, settings, partial(manual.rebaseline, since=since))


def run_diagnosis(
    name: str, settings: Settings, *, since: int | None = None, data: Any = None
) -> Diagnosed:
    """From window ``since`` on: by default the onset, or without one the recent windows."""

    def work(model: Model) -> Diagnosed:
        return model.loop.decide(partial(_diagnose, model, since))

    return with_model(name, settings, work, data)


def _decide(name: str, settings: Settings, decision: Callable[[Draft], None]) -> Decision:
    def work(model: Model) -> Decision:
        model.loop.decide(decision)
        events = tuple(model.committed.events)
        made = events[-1]
        return Decision(made.kind, made.version, made.message, events, model.link())

    return with_model(name, settings, work)


def _diagnose(model: Model, since: int | None, draft: Draft) -> Diagnosed:
    champion, last = draft.champion, draft.state.last_window
    recent = max(min(champion.first_window, last), last - RECENT_WINDOWS + 1)
    first = since or champion.onset or recent
    if not 1 <= first <= last:
        remedy = "Run `audit` first" + (", or lower --from-window" if last else "")
        raise InputError(
            f"Model {model.name!r} has {last} audited windows, so there are no rows from window "
            f"{max(first, 1)} on. {remedy}."
        )
    # Rows are compared with the reference of the version that served the first of them.
    then = [b for b in draft.state.baselines if b.first_window <= first]
    baseline = champion if champion in then else max(then or [champion], key=lambda b: b.number)
    if (found := model.diagnose(baseline, first, last)) is None:
        raise InputError(
            f"There are no features to compare for version {baseline.version}. The log needs "
            "feature columns, and the same ones as the data that the model was registered on."
        )
    judge.add_diagnosis(draft, baseline, found)
    return Diagnosed(found, baseline.version, first, last, model.link(baseline))
