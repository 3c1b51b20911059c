"""The baselines in a ledger's state, brought to life: their audits, monitors and recalibrator."""

from collections.abc import Collection

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.monitor import Monitor
from conformal_monitor.core.rule import Rule
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.format import State, StoredBaseline
from conformal_monitor.tracking.ledger.metrics import windows_run
from conformal_monitor.tracking.ledger.writer import Journal
from conformal_monitor.tracking.registry import models as registry

# Servers can lag a few promotions behind, and their rows go on adding to the old evidence.
_RECENT_BASELINES = 4
_FORMER_CHAMPIONS = 20


class Baselines:
    def __init__(self, journal: Journal, state: State, settings: Settings) -> None:
        self._journal, self._state, self._settings = journal, state, settings
        self._audits: dict[int, Audit] = {}
        self._monitors: dict[int, Monitor] = {}
        self._registered: dict[str, tuple[int, Audit] | None] = {}
        self.recalibrator = settings.recalibrator(state.recalibrator)

    @property
    def champion(self) -> StoredBaseline:
        return next(b for b in self._state.baselines if b.number == self._state.champion)

    def audit(self, baseline: StoredBaseline) -> Audit:
        if baseline.number not in self._audits:
            self._audits[baseline.number] = baseline.open().audit
        return self._audits[baseline.number]

    def monitor(self, baseline: StoredBaseline) -> Monitor:
        if baseline.number not in self._monitors:
            audit = self.audit(baseline)
            self._monitors[baseline.number] = self._settings.monitor(audit, baseline.monitor)
        return self._monitors[baseline.number]

    def rule(self, rule_id: str) -> Rule | None:
        """The rule that rows name, if it is one of this model's."""
        if (kept := self._kept(rule_id)) is not None:
            return self.audit(kept).rule
        found = self._in_registry(rule_id)
        return None if found is None else found[1].rule

    def of_rule(self, rule_id: str) -> StoredBaseline:
        if (kept := self._kept(rule_id)) is not None:
            return kept
        found = self._in_registry(rule_id)
        assert found is not None, "rows are only counted under rules that `rule` gave out"
        return self._add(*found)

    def crown(self, version: int, audit: Audit, *, recalibrated: bool) -> None:
        """Make a version the champion, with fresh evidence."""
        state = self._state
        if state.champion:
            history = [*state.former_champions, self.champion.version]
            state.former_champions = history[-_FORMER_CHAMPIONS:]
        state.challenger, state.rolled_back = None, False
        self._take_over(self._add(version, audit), recalibrated)

    def rebaseline(self, audit: Audit) -> None:
        """Keep the champion and its breach evidence, and compare later windows with ``audit``."""
        before = self.champion
        baseline = self._add(before.version, audit)
        self._monitors[baseline.number] = self.monitor(before).rebaselined(audit)
        self._take_over(baseline, recalibrated=False)

    def save(self, needed: Collection[int]) -> None:
        """Bring the state up to date, and drop old baselines other than the ``needed`` ones."""
        state = self._state
        recent = [baseline.number for baseline in state.baselines[-_RECENT_BASELINES:]]
        keep = {state.champion, *recent, *needed}
        state.baselines = [baseline for baseline in state.baselines if baseline.number in keep]
        for baseline in state.baselines:
            if baseline.number in self._monitors:
                baseline.monitor = self._monitors[baseline.number].state()
        state.recalibrator = self.recalibrator.state()

    def _take_over(self, baseline: StoredBaseline, recalibrated: bool) -> None:
        self._state.champion = baseline.number
        self.recalibrator.start(self.audit(baseline), recalibrated)

    def _add(self, version: int, audit: Audit) -> StoredBaseline:
        journal, state = self._journal, self._state
        journal.lock()
        state.baselines_made += 1
        baseline = StoredBaseline(
            number=state.baselines_made,
            version=version,
            first_window=state.last_window + 1,
            rule=audit.rule.to_dict(),
            audit=audit.to_dict(),
            run_id=windows_run(journal.client, journal.name, version, audit.rule.rule_id),
        )
        state.baselines.append(baseline)
        self._audits[baseline.number] = audit
        return baseline

    def _kept(self, rule_id: str) -> StoredBaseline | None:
        candidates = [self.champion, *reversed(self._state.baselines)]
        return next((baseline for baseline in candidates if baseline.rule_id == rule_id), None)

    def _in_registry(self, rule_id: str) -> tuple[int, Audit] | None:
        if rule_id not in self._registered:
            model = self._journal.client, self._journal.name
            version = registry.find_rule(*model, rule_id)
            self._registered[rule_id] = (
                None if version is None else (version, registry.read_version(*model, version).audit)
            )
        return self._registered[rule_id]
