"""Writing a model's ledger, so that every step takes effect exactly once.

An entry is uploaded first, and counts from the moment that its address wins the next place in
the chain. What follows from it (metrics, alias moves) can be repeated without harm, and whoever
finds it unfinished finishes it. The runs with the metrics are only a view of the ledger: one that
was deleted is made again, and one that refuses its metrics holds nothing up.
"""

import json
import time
import uuid
from collections.abc import Iterator, Sequence

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import ConformalMonitorError, warn
from conformal_monitor.core.formats import check_version
from conformal_monitor.core.history import Baseline, Event, WindowRecord
from conformal_monitor.core.wording import redacted
from conformal_monitor.loop.state import AliasMove, BaselineState, DueRecalibration, State
from conformal_monitor.tracking.ledger.chain import Chain, Root
from conformal_monitor.tracking.ledger.format import Entry, StoredWindow
from conformal_monitor.tracking.ledger.lease import Lease
from conformal_monitor.tracking.ledger.metrics import has_room, log_windows, windows_run
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.access import AccessError
from conformal_monitor.tracking.registry.experiments import new_ledger_advice
from conformal_monitor.tracking.registry.store import (
    download,
    find_run,
    is_active,
    is_missing,
    reason_of,
)

HEAD_TAG = "conformal_monitor.head"  # see ``overviews``

_FINISHED, _METRICS_DUE = "finished", "metrics due from window "
_WINDOWS_TO_LOG_AGAIN = 1_000
_WINDOWS_TO_MIGRATE = 300


class SupersededError(Exception):
    """Another run wrote first. Read again and redo the work."""


class _LostEntryError(ConformalMonitorError):
    pass


class MlflowLedger:
    """Reading takes no lease and writes nothing, so a run with nothing to do leaves no trace."""

    def __init__(self, client: MlflowClient, name: str) -> None:
        self.client, self.name = client, name
        self._lease: Lease | None = None
        self._due_from: int | None = None  # the first window whose metrics MLflow refused
        self.refresh()

    def refresh(self) -> None:
        root = Root.find(self.client, self.name)
        self._has_new_run = False
        self._chain = None if root is None else Chain(self.client, root, "journal")
        self._address = None if self._chain is None else self._chain.last
        self._latest = None if self._address is None else self._download(self._address)
        if self._latest is not None and self._latest.format_version == 1:
            self._complete_format_1(self._latest.state)

    @property
    def root(self) -> Root | None:
        return None if self._chain is None else self._chain.root

    @property
    def address(self) -> str | None:
        """Where the last entry is."""
        return self._address

    def state(self) -> State:
        return State() if self._latest is None else self._latest.state.model_copy(deep=True)

    def differs(self, state: State) -> bool:
        # As JSON, where a tuple and the list that it was read back as are the same.
        if self._latest is None or self._has_new_run:
            return True
        return state.model_dump_json() != self._latest.state.model_dump_json()

    def newest_first(self) -> Iterator[Entry]:
        entry = self._latest
        while entry is not None:
            yield entry
            if entry.previous is None:
                return
            try:
                entry = self._download(entry.previous)
            except _LostEntryError:
                first = min((w.number for w in entry.windows), default=entry.state.last_window + 1)
                warn(
                    f"The ledger of {self.name!r} has lost its entries from before window {first}, "
                    "so its history begins there. Audits are not affected."
                )
                return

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

    def audit_of(self, version: int, rule_id: str | None) -> Audit | None:
        """A version's audit as the ledger last used it, for when the version's files are gone."""
        for entry in self.newest_first():
            for stored in entry.state.baselines:
                if stored.version == version and rule_id in (None, stored.rule_id):
                    return stored.open().audit
        return None

    def run_for(self, version: int, rule_id: str) -> str:
        return windows_run(self.client, self.lock().root, version, rule_id)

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
        for number in sorted({part.baseline for window in windows for part in window.parts}):
            self._keep_run_usable(state, state.baseline(number))
        last_window = 0 if self._latest is None else self._latest.state.last_window
        entry = Entry(
            previous=self._address,
            written_ms=time.time_ns() // 1_000_000,
            windows=[StoredWindow.of(record) for record in windows],
            revised=tuple(record.number for record in windows if record.number <= last_window),
            events=list(events),
            alias_moves=list(alias_moves),
            state=state.model_copy(deep=True),
        )
        page, file = chain.page_for_next(), f"{chain.length + 1}-{uuid.uuid4().hex[:8]}.json"
        self.client.log_text(page, entry.model_dump_json(), file)
        self.client.set_experiment_tag(chain.root.experiment, HEAD_TAG, f"{page}/{file}")
        if not chain.append(f"{page}/{file}"):
            raise SupersededError
        self._address, self._latest, self._has_new_run = chain.last, entry, False
        self._finish(entry, windows)

    def finish_last(self) -> None:
        """Complete the last entry's effects, if its writer was stopped short of that."""
        if self._chain is None or self._latest is None:
            return
        state = self._latest.state
        # Alerts link to the champion's run, so it is seen to before any is queued.
        self._has_new_run |= self._keep_run_usable(state, state.baseline(state.champion))
        if self._chain.note == _FINISHED or (note := self.lock().note) == _FINISHED:
            return
        if note is not None and note.startswith(_METRICS_DUE):
            runs = {baseline.version: baseline.run_id for baseline in state.baselines}
            first = int(note.removeprefix(_METRICS_DUE))
            self._due_from = None if self._log_again(first, runs) else first
            self._note_what_is_due()
        else:
            baselines = {stored.number: stored.open() for stored in state.baselines}
            windows = [window.open(baselines) for window in self._latest.windows]
            self._finish(self._latest, windows, again=True)

    def _complete_format_1(self, state: State) -> None:
        """Its state lacks some of what the status needs, which its windows and events hold."""
        _, windows, events = self.read_since(max(1, state.last_window - _WINDOWS_TO_MIGRATE))
        for window in windows:
            state.take_in(window)
            for part in window.parts:
                if (baseline := state.baseline(part.baseline)) is not None:
                    baseline.take_in(part.verdict)
        champion = state.baseline(state.champion)
        if champion is None or champion.refusal is not None or state.challenger is not None:
            return
        for event in events:
            if event.kind == "waiting" and event.window >= champion.first_window:
                state.due = DueRecalibration(ready=False, message=event.message)

    def _finish(self, entry: Entry, windows: Sequence[WindowRecord], again: bool = False) -> None:
        runs = {baseline.number: baseline.run_id for baseline in entry.state.baselines}
        if not self._log_metrics(windows, runs, entry.written_ms, again):
            self._due_from = self._due_from or min(window.number for window in windows)
        for move in entry.alias_moves:
            self._move(move)
        self._note_what_is_due()

    def _note_what_is_due(self) -> None:
        self.lock().annotate(f"{_METRICS_DUE}{self._due_from}" if self._due_from else _FINISHED)

    def _log_again(self, first: int, runs_by_version: dict[int, str]) -> bool:
        assert self._latest is not None
        first = max(first, self._latest.state.last_window - _WINDOWS_TO_LOG_AGAIN)
        baselines, windows, _ = self.read_since(first)
        known = {n: b.version for n, b in baselines.items() if b.version in runs_by_version}
        runs = {number: runs_by_version[version] for number, version in known.items()}
        return self._log_metrics(windows, runs, self._latest.written_ms, again=True)

    def _log_metrics(
        self, windows: Sequence[WindowRecord], runs: dict[int, str], written_ms: int, again: bool
    ) -> bool:
        assert self._latest is not None
        revisions = dict.fromkeys(self._latest.revised, self.lock().length)
        try:
            log_windows(self.client, windows, runs, written_ms, again, revisions)
        except MlflowException as error:
            warn(
                f"MLflow did not take the windows' metrics ({reason_of(error)}). The ledger has "
                "them, and the verdicts are not affected."
            )
            return False
        return True

    def _keep_run_usable(self, state: State, baseline: BaselineState | None) -> bool:
        """Give the baseline another run if its own is deleted or full. Says whether it did."""
        if baseline is None:
            return False
        run = find_run(self.client, baseline.run_id)
        if is_active(run) and has_room(run):
            return False
        old, new = baseline.run_id, self.run_for(baseline.version, baseline.rule_id)
        for each in state.baselines:
            each.run_id = new if each.run_id == old else each.run_id
        if not is_active(run) and self._latest is not None:
            warn(f"The run 'v{baseline.version} windows' was deleted, and is made again.")
            self._log_again(1, {baseline.version: new})
        return True

    def _move(self, move: AliasMove) -> None:
        current = registry.alias_version(self.client, self.name, move.alias)
        if not move.applies_to(current):
            return
        if move.to is None:
            try:
                self.client.delete_registered_model_alias(self.name, move.alias)
            except AccessError as error:
                warn(f"@{move.alias} still points to version {current}. {error}")
        elif registry.has_version(self.client, self.name, move.to):
            registry.set_alias(self.client, self.name, move.alias, move.to)
        else:
            warn(f"@{move.alias} was not moved, since version {move.to} was deleted.")

    def _download(self, address: str) -> Entry:
        page, file = address.split("/")
        try:
            stored = json.loads(download(self.client, page, file))
        except (MlflowException, OSError, ValueError) as error:
            if not isinstance(error, ValueError) and not is_missing(self.client, page, file):
                raise
            raise self._lost(page, file) from error
        check_version("ledger", stored)
        return Entry.model_validate(stored)

    def _lost(self, page: str, file: str) -> _LostEntryError:
        assert self._chain is not None
        run = find_run(self.client, page)
        place = f"{redacted(run.info.artifact_uri)}/{file}" if run else file
        return _LostEntryError(
            f"The last entry of the ledger of {self.name!r} is missing or damaged: {place}. If "
            "that is on another machine's disk, run this there, or move the artifacts to a server "
            "or an object store. If it is gone, restore it from a backup. "
            f"{new_ledger_advice(self._chain.root.run)}"
        )
