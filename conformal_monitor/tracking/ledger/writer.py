"""Writing a model's ledger, so that every step takes effect exactly once.

An entry is uploaded first, and counts from the moment that its address wins the next place in
the chain. What follows from it (metrics, alias moves) can be repeated without harm, and whoever
finds it unfinished finishes it.
"""

import json
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from mlflow import MlflowClient

from conformal_monitor.core.formats import check_version
from conformal_monitor.core.history import Baseline, Event, WindowRecord
from conformal_monitor.loop.state import AliasMove, DueRecalibration, State
from conformal_monitor.tracking.ledger.chain import Chain, Root
from conformal_monitor.tracking.ledger.format import Entry, StoredWindow
from conformal_monitor.tracking.ledger.lease import Lease
from conformal_monitor.tracking.ledger.metrics import log_windows, windows_run
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.versions import no_progress_bars

_FINISHED = "finished"
_WINDOWS_TO_MIGRATE = 300


class SupersededError(Exception):
    """Another run wrote first. Read again and redo the work."""


class MlflowLedger:
    """Reading takes no lease and writes nothing, so a run with nothing to do leaves no trace."""

    def __init__(self, client: MlflowClient, name: str) -> None:
        self.client, self.name = client, name
        self._lease: Lease | None = None
        self.refresh()

    def refresh(self) -> None:
        root = Root.find(self.client, self.name)
        self._chain = None if root is None else Chain(self.client, root, "journal")
        self._address = None if self._chain is None else self._chain.last
        self._latest = None if self._address is None else self._download(self._address)
        if self._latest is not None and self._latest.format_version == 1:
            self._complete_format_1(self._latest.state)

    def state(self) -> State:
        return State() if self._latest is None else self._latest.state.model_copy(deep=True)

    def differs(self, state: State) -> bool:
        # As JSON, where a tuple and the list that it was read back as are the same.
        return (
            self._latest is None or state.model_dump_json() != self._latest.state.model_dump_json()
        )

    def newest_first(self) -> Iterator[Entry]:
        entry = self._latest
        while entry is not None:
            yield entry
            entry = None if entry.previous is None else self._download(entry.previous)

    def read_since(self, first: int) -> tuple[dict[int, Baseline], list[WindowRecord], list[Event]]:
        """The windows from ``first`` on, each as last revised, with their baselines and events."""
        baselines: dict[int, Baseline] = {}
        windows: dict[int, WindowRecord] = {}
        events: list[Event] = []
        for entry in self.newest_first():
            if first > 1 and entry.state.last_window < first and baselines:
                break
            for stored in entry.state.baselines:
                if stored.number not in baselines:
                    baselines[stored.number] = stored.open()
            for window in reversed(entry.windows):
                if window.number >= first and window.number not in windows:
                    windows[window.number] = window.open(baselines)
            events += [e for e in reversed(entry.events) if first == 1 or e.window >= first]
        in_order = [windows[number] for number in sorted(windows)]
        return dict(sorted(baselines.items())), in_order, events[::-1]

    def windows_since(self, first: int) -> list[WindowRecord]:
        return self.read_since(first)[1]

    def run_for(self, version: int, rule_id: str) -> str:
        return windows_run(self.client, self.name, version, rule_id)

    def lock(self) -> Chain:
        """Become the writer, before any work that has effects."""
        if self._lease is None or self._chain is None:
            root = Root.ensure(self.client, self.name)
            self._lease = self._lease or Lease(self.client, root)
            self._chain = Chain(self.client, root, "journal")
            if self._chain.last != self._address:
                raise SupersededError
        return self._chain

    def unlock(self) -> None:
        if self._lease is not None:
            self._lease.release()
            self._lease = None

    def commit(
        self,
        state: State,
        windows: Sequence[WindowRecord],
        events: Sequence[Event],
        alias_moves: Sequence[AliasMove],
    ) -> None:
        chain = self.lock()
        entry = Entry(
            previous=self._address,
            written_ms=time.time_ns() // 1_000_000,
            windows=[StoredWindow.of(record) for record in windows],
            events=list(events),
            alias_moves=list(alias_moves),
            state=state.model_copy(deep=True),
        )
        page, file = chain.page_for_next(), f"{chain.length + 1}-{uuid.uuid4().hex[:8]}.json"
        self.client.log_text(page, entry.model_dump_json(), file)
        if not chain.append(f"{page}/{file}"):
            raise SupersededError
        self._address, self._latest = chain.last, entry
        self._finish(entry, windows)

    def finish_last(self) -> None:
        """Complete the last entry's effects, if its writer was stopped short of that."""
        if self._chain is None or self._latest is None or self._chain.note == _FINISHED:
            return
        if self.lock().note != _FINISHED:
            baselines = {stored.number: stored.open() for stored in self._latest.state.baselines}
            windows = [window.open(baselines) for window in self._latest.windows]
            self._finish(self._latest, windows, again=True)

    def _complete_format_1(self, state: State) -> None:
        """Its state lacks some of what the status needs, which its windows and events hold."""
        _, windows, events = self.read_since(max(1, state.last_window - _WINDOWS_TO_MIGRATE))
        for window in windows:
            state.take_in(window)
        champion = state.baseline(state.champion)
        if champion is None or champion.refusal is not None or state.challenger is not None:
            return
        for event in events:
            if event.kind == "waiting" and event.window >= champion.first_window:
                state.due = DueRecalibration(ready=False, message=event.message)

    def _finish(self, entry: Entry, windows: Sequence[WindowRecord], again: bool = False) -> None:
        runs = {baseline.number: baseline.run_id for baseline in entry.state.baselines}
        log_windows(self.client, windows, runs, entry.written_ms, again)
        for move in entry.alias_moves:
            self._move(move)
        self.lock().annotate(_FINISHED)

    def _move(self, move: AliasMove) -> None:
        current = registry.alias_version(self.client, self.name, move.alias)
        if not move.applies_to(current):
            return
        if move.to is None:
            self.client.delete_registered_model_alias(self.name, move.alias)
        else:
            registry.set_alias(self.client, self.name, move.alias, move.to)

    def _download(self, address: str) -> Entry:
        page, file = address.split("/")
        with tempfile.TemporaryDirectory() as folder, no_progress_bars():
            stored = json.loads(
                Path(self.client.download_artifacts(page, file, folder)).read_bytes()
            )
        check_version("ledger", stored)
        return Entry.model_validate(stored)
