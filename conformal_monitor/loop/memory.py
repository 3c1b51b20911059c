"""A ledger and a registry in memory, for backtests and for tests of decisions."""

from collections.abc import Sequence

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Baseline, Event, History, WindowRecord
from conformal_monitor.loop.interfaces import WindowSource
from conformal_monitor.loop.run import Loop
from conformal_monitor.loop.state import AliasMove, State
from conformal_monitor.loop.status import standing
from conformal_monitor.settings.combined import Settings


def replay(
    audit: Audit,
    log: WindowSource,
    settings: Settings,
    first_window: int = 1,
) -> History:
    """What registering this audit's rule, and then auditing the log, would put in a ledger."""
    registry = MemoryRegistry(audit)
    ledger = MemoryLedger(registry, first_window)
    Loop(settings, ledger, registry, lambda: log).audit()
    return ledger.history("backtest")


class MemoryRegistry:
    def __init__(self, audit: Audit) -> None:
        self.versions: dict[int, Audit] = {}
        self.aliases: dict[str, int] = {}
        self._published: dict[str, int] = {}
        self.register(audit)

    def register(self, audit: Audit) -> None:
        """A new model, as @champion."""
        self.aliases["champion"] = self._add(audit)

    def alias(self, name: str) -> int | None:
        return self.aliases.get(name)

    def audit(self, version: int) -> Audit | None:
        return self.versions.get(version)

    def find_rule(self, rule_id: str) -> int | None:
        found = [v for v, audit in self.versions.items() if audit.rule.rule_id == rule_id]
        return max(found, default=None)

    def follow_interval(self, version: int) -> None:
        """Nothing serves from here."""

    def publish(self, parent: int, audit: Audit, key: str, details: Json) -> int:
        if key not in self._published:
            self._published[key] = self._add(audit)
        return self._published[key]

    def move(self, move: AliasMove) -> None:
        if move.applies_to(self.aliases.get(move.alias)):
            self.aliases.pop(move.alias, None)
            if move.to is not None:
                self.aliases[move.alias] = move.to

    def _add(self, audit: Audit) -> int:
        self.versions[len(self.versions) + 1] = audit
        return len(self.versions)


class MemoryLedger:
    def __init__(self, registry: MemoryRegistry, first_window: int = 1) -> None:
        self._registry = registry
        self._state = State(last_window=first_window - 1).model_dump_json()
        self._baselines: dict[int, Baseline] = {}
        self._windows: dict[int, WindowRecord] = {}
        self._events: list[Event] = []

    def state(self) -> State:
        return State.model_validate_json(self._state)

    def differs(self, state: State) -> bool:
        return state.model_dump_json() != self._state

    def lock(self) -> None:
        """There is no other writer."""

    def commit(
        self,
        state: State,
        windows: Sequence[WindowRecord],
        events: Sequence[Event],
        alias_moves: Sequence[AliasMove],
    ) -> None:
        self._state = state.model_dump_json()
        self._baselines |= {
            b.number: b.open() for b in state.baselines if b.number not in self._baselines
        }
        self._windows |= {window.number: window for window in windows}
        self._events += events
        for move in alias_moves:
            self._registry.move(move)

    def windows_since(self, first: int) -> list[WindowRecord]:
        return [window for window in self._windows.values() if window.number >= first]

    def run_for(self, version: int, rule_id: str) -> str:
        return ""

    def history(self, name: str) -> History:
        state, windows, events = self.state(), tuple(self._windows.values()), tuple(self._events)
        now = standing(state)
        return History(name, dict(self._baselines), windows, events, state.champion, now)
