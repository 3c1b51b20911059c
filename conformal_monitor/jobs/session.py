"""One job's turn at a model's ledger: a draft of the next entry, and the means to commit it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from conformal_monitor.alerts import outbox
from conformal_monitor.core.history import Event, EventKind, WindowRecord
from conformal_monitor.data.log import Log, open_log
from conformal_monitor.jobs.baselines import Baselines
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.format import AliasMove, StoredBaseline
from conformal_monitor.tracking.ledger.reader import champion_version
from conformal_monitor.tracking.ledger.writer import Journal, SupersededError
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect, run_link

T = TypeVar("T")


@dataclass
class Committed:
    """What a job has put in the ledger, and who wants to hear of it."""

    on_window: Callable[[WindowRecord], None] | None = None
    on_event: Callable[[Event], None] | None = None
    windows: list[WindowRecord] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def add(self, item: WindowRecord | Event) -> None:
        if isinstance(item, Event):
            self.events.append(item)
            if self.on_event:
                self.on_event(item)
        else:
            self.windows.append(item)
            if self.on_window:
                self.on_window(item)


class Session(ExitStack):
    """Nothing done to a session counts until ``commit``, and then all of it does."""

    def __init__(
        self, journal: Journal, settings: Settings, data: Any, committed: Committed
    ) -> None:
        super().__init__()
        self.journal, self.settings, self.committed = journal, settings, committed
        self.client, self.name = journal.client, journal.name
        self.state = journal.state()
        self.baselines = Baselines(journal, self.state, settings)
        self._data = data
        self._draft: list[WindowRecord | Event] = []
        self._alias_moves: list[AliasMove] = []
        self._failed_channels: set[str] = set()

    @property
    def champion(self) -> StoredBaseline:
        return self.baselines.champion

    @cached_property
    def log(self) -> Log:
        model = self.client, self.name, self.champion.version
        log = open_log(
            self.settings,
            self.baselines.audit(self.champion).rule.classes,
            source=self._data,
            scorer=lambda: registry.scorer(*model),
            exclude_ids=lambda: registry.reference_ids(*model),
            position=self.state.position,
        )
        return self.enter_context(log)

    def link(self, baseline: StoredBaseline | None = None) -> str | None:
        return run_link(self.client, (baseline or self.champion).run_id)

    def add_window(self, record: WindowRecord) -> None:
        self._draft.append(record)
        self.state.last_window = record.number

    def move_alias(self, alias: str, to: int | None, only_from: int | None = None) -> None:
        self._alias_moves.append(AliasMove(alias=alias, to=to, only_from=only_from))

    def tell(
        self,
        kind: EventKind,
        message: str,
        details: dict[str, Any] | None = None,
        *,
        about: StoredBaseline | None = None,
        version: int | None = None,
        alert: bool = False,
    ) -> None:
        """Record an event, by default about the champion."""
        version = version or (about or self.champion).version
        event = Event(kind, self.state.last_window, version, message, details or {})
        self._draft.append(event)
        if alert:
            outbox.queue(self.state, self.name, event, self.link(about), self.settings)

    def commit(self) -> None:
        """Write the draft, if anything has changed, and send the alerts that are due."""
        self._write()
        outbox.send(
            self.state, self.settings, self._failed_channels, self.journal.lock, self._write
        )

    def _write(self) -> None:
        windows = [item for item in self._draft if isinstance(item, WindowRecord)]
        events = [item for item in self._draft if isinstance(item, Event)]
        self.baselines.save(needed={part.baseline for w in windows for part in w.parts})
        if not (self._draft or self._alias_moves or self.journal.differs(self.state)):
            return
        self.journal.commit(self.state, windows, events, self._alias_moves)
        draft, self._draft, self._alias_moves = self._draft, [], []
        for item in draft:
            self.committed.add(item)

    def adopt_champion(self) -> None:
        """Follow @champion: a version that the ledger did not put there starts its own evidence."""
        version = champion_version(self.client, self.name)
        audit = registry.read_version(self.client, self.name, version).audit
        before = self.champion if self.state.champion else None
        if before and (before.version, before.rule_id) == (version, audit.rule.rule_id):
            return
        self.baselines.crown(version, audit, recalibrated=False)
        message = f"Version {version} is @champion from window {self.state.last_window + 1}."
        resolves = before is not None and before.status != "ok"
        if before and resolves:
            message += f" That ends the {before.status} of version {before.version}."
        self.tell("adopted", message, alert=resolves)


def in_session(
    name: str,
    settings: Settings,
    work: Callable[[Session], T],
    data: Any = None,
    committed: Committed | None = None,
) -> T:
    """Do ``work`` on the latest state, and again whenever another run writes first."""
    client = connect()
    champion_version(client, name)
    journal, committed = Journal(client, name), committed or Committed()
    try:
        while True:
            try:
                journal.finish_last()
                with Session(journal, settings, data, committed) as session:
                    session.adopt_champion()
                    return work(session)
            except SupersededError:
                journal.refresh()
    finally:
        journal.unlock()
