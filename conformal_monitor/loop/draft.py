"""The next ledger entry while it is being decided. Nothing here counts until ``run`` commits it."""

from dataclasses import dataclass, field

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event, EventKind, WindowRecord
from conformal_monitor.core.monitor import Monitor
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.verdict import Status
from conformal_monitor.loop import messages
from conformal_monitor.loop.interfaces import Ledger, Outbox, Registry
from conformal_monitor.loop.price import price_of
from conformal_monitor.loop.state import AliasMove, BaselineState, State
from conformal_monitor.loop.strategies import open_strategy
from conformal_monitor.settings.combined import Settings

# Servers can lag a few promotions behind, and their rows go on adding to the old evidence.
_RECENT_BASELINES = 4
_FORMER_CHAMPIONS = 20


@dataclass
class Changes:
    items: list[WindowRecord | Event] = field(default_factory=list)
    alias_moves: list[AliasMove] = field(default_factory=list)
    places: dict[int, int] = field(default_factory=dict)  # of each window among the items
    revised: set[int] = field(default_factory=set)  # the windows that the ledger holds already

    @property
    def news(self) -> list[WindowRecord | Event]:
        """The items without the revisions."""
        return [i for i in self.items if isinstance(i, Event) or i.number not in self.revised]

    @property
    def windows(self) -> list[WindowRecord]:
        return [item for item in self.items if isinstance(item, WindowRecord)]

    @property
    def events(self) -> list[Event]:
        return [item for item in self.items if isinstance(item, Event)]


class Draft:
    """The state with its audits, monitors and strategy opened, and the changes to commit."""

    def __init__(
        self, settings: Settings, ledger: Ledger, registry: Registry, outbox: Outbox | None
    ) -> None:
        self.settings, self.ledger, self.registry = settings, ledger, registry
        self.state: State = ledger.state()
        self.strategy = open_strategy(settings, self.state.recalibrator)
        self.changes = Changes()
        if (champion := self.state.baseline(self.state.champion)) is not None:
            self.strategy.account.resume(champion)
        self.revised: set[int] = set()  # by this run
        self._outbox = outbox
        self._audits: dict[int, Audit] = {}
        self._monitors: dict[int, Monitor] = {}
        self._registered: dict[str, tuple[int, Audit] | None] = {}

    @property
    def champion(self) -> BaselineState:
        champion = self.state.baseline(self.state.champion)
        assert champion is not None, "every run begins by adopting @champion"
        return champion

    def audit(self, baseline: BaselineState | None = None) -> Audit:
        """By default the champion's."""
        baseline = baseline or self.champion
        if baseline.number not in self._audits:
            self._audits[baseline.number] = baseline.open().audit
        return self._audits[baseline.number]

    def monitor(self, baseline: BaselineState) -> Monitor:
        if baseline.number not in self._monitors:
            audit = self.audit(baseline)
            # A decision by hand names no windows, but the unit depends on their kind.
            defined = (self.state.position or {}).get("definition", {})
            windows = {key: defined.get(key) for key in ("rows", "every") if defined}
            settings = self.settings.model_copy(update=windows)
            self._monitors[baseline.number] = settings.monitor(audit, baseline.monitor)
        return self._monitors[baseline.number]

    def rule(self, rule_id: str) -> Rule | None:
        """The rule that rows name, if it is one of this model's."""
        if (kept := self._kept(rule_id)) is not None:
            return self.audit(kept).rule
        found = self._in_registry(rule_id)
        return None if found is None else found[1].rule

    def audit_of(self, rule_id: str) -> Audit:
        """Of a rule that has counted rows."""
        if (kept := self._kept(rule_id)) is not None:
            return self.audit(kept)
        found = self._in_registry(rule_id)
        if found is None:
            raise InputError(messages.rule_is_gone(rule_id))
        return found[1]

    def baseline_of(self, rule_id: str) -> BaselineState:
        if (kept := self._kept(rule_id)) is not None:
            return kept
        found = self._in_registry(rule_id)
        assert found is not None, "rows are only counted under rules that `rule` gave out"
        return self._add(*found)

    def add_window(self, record: WindowRecord) -> None:
        """A record of an earlier window revises it: readers see this one in its place."""
        changes, number = self.changes, record.number
        if number in changes.places:
            changes.items[changes.places[number]] = record
        else:
            changes.places[number] = len(changes.items)
            changes.items.append(record)
            if number <= self.state.last_window:
                changes.revised.add(number)
        self.state.take_in(record)

    def add_event(
        self,
        kind: EventKind,
        message: str,
        details: Json | None = None,
        *,
        about: BaselineState | None = None,
        version: int | None = None,
        alert: bool = False,
    ) -> None:
        """By default it is about the champion."""
        about = about or self.champion
        window = self.state.last_window
        event = Event(kind, window, version or about.version, message, details or {})
        self.changes.items.append(event)
        if alert and self._outbox is not None:
            self._outbox.queue(self.state, event, about)

    def move_alias(self, alias: str, to: int | None, only_from: int | None = None) -> None:
        self.changes.alias_moves.append(AliasMove(alias=alias, to=to, only_from=only_from))

    def make_champion(self, version: int, audit: Audit, *, recalibrated: bool) -> None:
        """The version takes over. Unless it is a recalibration, everything starts afresh."""
        state = self.state
        if state.champion:
            history = [*state.former_champions, self.champion.version]
            state.former_champions = history[-_FORMER_CHAMPIONS:]
        state.challenger, state.rolled_back = None, False
        if recalibrated:
            self._take_over(self._successor(version, audit), recalibrated=True)
            return
        state.registered_price, state.price = price_of(audit), None
        state.last_costly_window = state.last_signalless_window = None
        state.unknown_classes = {}
        self._take_over(self._add(version, audit), recalibrated=False)

    def is_tracking_from(self, baseline: BaselineState) -> bool:
        """Whether the champion came from this baseline by tracking."""
        return self.strategy.is_routine and baseline.rule_id in self.strategy.account.rule_ids

    def rebaseline(self, audit: Audit) -> None:
        """Keep the champion and its breach evidence, and compare later windows with ``audit``."""
        before = self.champion
        baseline = self._add(before.version, audit)
        self._monitors[baseline.number] = self.monitor(before).rebaselined(audit)
        self._take_over(baseline, recalibrated=False)

    def close(self) -> Changes:
        """Bring the state up to date, and hand over the changes since the last time."""
        state, changes, self.changes = self.state, self.changes, Changes()
        self.revised |= changes.revised
        keep = {state.champion, *state.latest.judged_by}
        keep |= {baseline.number for baseline in state.baselines[-_RECENT_BASELINES:]}
        keep |= {part.baseline for window in changes.windows for part in window.parts}
        awaited = {rule_id for own in state.labels.waiting.values() for rule_id in own.by_rule}
        keep |= {kept.number for kept in map(self._kept, awaited) if kept is not None}
        state.baselines = [baseline for baseline in state.baselines if baseline.number in keep]
        state.labels.estimators = {
            rule_id: own for rule_id, own in state.labels.estimators.items() if self._kept(rule_id)
        }
        for baseline in state.baselines:
            if baseline.number in self._monitors:
                baseline.monitor = self._monitors[baseline.number].state()
        state.recalibrator = self.strategy.account.to_dict()
        return changes

    def _successor(self, version: int, audit: Audit) -> BaselineState:
        """A class that keeps its threshold keeps its evidence, and its breach if it has one."""
        parent, before, is_routine = self.champion, self.audit(), self.strategy.is_routine
        # A ledger of format 1 does not have it.
        self.state.registered_price = self.state.registered_price or price_of(before)
        baseline = self._add(version, audit, parent.run_id if is_routine else None)
        self._monitors[baseline.number] = self.monitor(parent).succeeded_by(audit)
        kept = before.rule.thresholds.items() & audit.rule.thresholds.items()
        broken = [label for label, _ in kept if label in parent.broken]
        if is_routine:
            broken, baseline.tracked_since = parent.broken, parent.watched_since
            baseline.stale_rule_announced = parent.stale_rule_announced
            baseline.costs_announced = parent.costs_announced
        if broken or (is_routine and parent.status == Status.BREACH):
            baseline.status, baseline.onset = parent.status, parent.onset
            baseline.explanation = parent.explanation
            baseline.broken = [label for label in parent.broken if label in broken]
        return baseline

    def _take_over(self, baseline: BaselineState, recalibrated: bool) -> None:
        self.state.champion, self.state.due = baseline.number, None
        self.strategy.start(self.audit(baseline), recalibrated)

    def _add(self, version: int, audit: Audit, run_id: str | None = None) -> BaselineState:
        state = self.state
        self.ledger.lock()
        state.baselines_made += 1
        baseline = BaselineState(
            number=state.baselines_made,
            version=version,
            first_window=state.last_window + 1,
            rule=audit.rule.to_dict(),
            audit=audit.to_dict(),
            run_id=run_id or self.ledger.run_for(version, audit.rule.rule_id),
        )
        state.baselines.append(baseline)
        self._audits[baseline.number] = audit
        return baseline

    def _kept(self, rule_id: str) -> BaselineState | None:
        candidates = [self.champion, *reversed(self.state.baselines)]
        return next((baseline for baseline in candidates if baseline.rule_id == rule_id), None)

    def _in_registry(self, rule_id: str) -> tuple[int, Audit] | None:
        if rule_id not in self._registered:
            version = self.registry.find_rule(rule_id)
            audit = None if version is None else self.registry.audit(version)
            self._registered[rule_id] = (version, audit) if version and audit else None
        return self._registered[rule_id]
