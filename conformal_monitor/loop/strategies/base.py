"""What every strategy does: keep the account, say what is due, and propose a rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.evidence.breach import budget_limits
from conformal_monitor.core.formats import Json
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.loop.strategies.account import Account
from conformal_monitor.settings.monitoring import MonitoringSettings


@dataclass(frozen=True)
class Need:
    """A recalibration that is due, on the labelled rows of a span of windows.

    ``onsets`` has the first window to use for each class that is due, by its position.
    """

    first_window: int
    last_window: int
    labelled: int
    ready: bool
    message: str
    key: str
    onsets: dict[int, int] = field(default_factory=dict)
    is_optional: bool = False  # it is only a try at less deferral


@dataclass(frozen=True)
class Proposal:
    """A candidate and whether it passed its gate, or why there is none.

    ``unchanged`` says that the rule in service is as good as any.
    """

    audit: Audit | None = None
    passed: bool = False
    waiting: bool = False
    unchanged: bool = False
    message: str = ""
    details: Json = field(default_factory=dict)


class Strategy(ABC):
    # Whether new versions are so frequent that nobody is told of each.
    is_routine = False

    def __init__(self, settings: MonitoringSettings, account: Account) -> None:
        self.settings, self.account = settings, account

    def start(self, audit: Audit, recalibrated: bool) -> None:
        """A baseline takes over."""
        self.account = self.account.start(audit, recalibrated)

    def observe(self, verdict: Verdict) -> None:
        """Take in a verdict on a window with all its labels, once."""
        if verdict.audit.rule.rule_id in self.account.rule_ids:
            self.account.settle(verdict)
            self._note_repairs(verdict)

    def review(self, verdict: Verdict) -> Verdict:
        """The verdict as people are to see it."""
        return verdict

    @abstractmethod
    def need(self, force: bool = False) -> Need | None:
        """What is due now. ``force`` overrides the trigger, the cool-down and a refusal."""

    @abstractmethod
    def propose(self, need: Need, sample: Sample, rule: Rule) -> Proposal:
        """A successor to ``rule``, from the need's rows."""

    def park(self) -> None:
        """A candidate was not promoted: ask for no other until ``retry_after`` windows pass."""
        self.account.parked_at = self.account.served
        self.account.attempt += 1

    @abstractmethod
    def _note_repairs(self, verdict: Verdict) -> None: ...

    @property
    def _is_parked(self) -> bool:
        account, retry_after = self.account, self.settings.retry_after
        if account.parked_at is None:
            return False
        return retry_after is None or account.served - account.parked_at < retry_after

    @property
    def _cool_down_left(self) -> int:
        return self.settings.cool_down - self.account.served if self.account.versions else 0

    def _over_budget(self, audit: Audit) -> str:
        """Why the candidate fails its gate; empty if it passes."""
        failures = [
            limit.describe(*audit.table.count(limit.kpi), "in its audit")
            for limit in budget_limits(self.settings.budgets, audit.rule.classes)
            if limit.violated_by(audit.rate(limit.kpi))
        ]
        return f"The candidate restores coverage, but {'; and '.join(failures)}." * bool(failures)


def deferral(rule: Rule, sample: Sample) -> float:
    counts = rule.binning.count(sample.values, sample.codes, sample.chances)
    return rule.table(counts).rate("deferral") or 0.0
