"""What the loop is handed. ``jobs.wiring`` supplies real ones, and ``loop.memory`` quick ones."""

from collections.abc import Callable, Collection, Sequence
from typing import Literal, Protocol, TypeVar

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop.state import AliasMove, BaselineState, State

T = TypeVar("T")
Stage = Literal["count", "judge", "diagnose", "recalibrate", "report", "deliver"]


class CannotPublishError(ConformalMonitorError):
    """The registry lacks what a new version is made from, for now or for good."""


class WindowSource(Protocol):
    """A prediction log, from where the ledger left off."""

    def closed_windows(self) -> list[Window]:
        """The new windows whose labels are due."""

    def ended_windows(self) -> list[Window]:
        """Later windows that have all their rows."""

    def count(
        self, windows: Sequence[Window], default: Rule, rules: Callable[[str], Rule | None]
    ) -> list[WindowCounts]:
        """A row goes to the rule that it logs, if ``rules`` knows it, and else to ``default``.

        Windows that have been audited are counted with the labels that they have now.
        """

    def sample(
        self, first: int, last: int, rule: Rule, limit: int, seed: int, rule_ids: Sequence[str]
    ) -> Sample:
        """Up to ``limit`` labelled rows of these windows, in order, to replace ``rule`` with.

        Rows that log a rule other than the ``rule_ids`` had another model, and are left out.
        """

    def await_labels(self, windows: Collection[int]) -> None:
        """``sample`` is to leave these windows out, since they have only their early labels."""

    def restamped(self, position: Json) -> Json:
        """The same position, with the note that every change so far has been seen."""

    def check_direction(self, first: int, last: int) -> None:
        """Refuse a probability column that is clearly the other class's."""

    def position_after(self, window: Window) -> Json: ...

    def changed(self, audited: Sequence[tuple[Window, str]], full: bool) -> list[Window]:
        """The windows that no longer have their digest."""

    def newest(self) -> tuple[int | None, str | None, str | None]:
        """The number of rows so far, the newest row's time, and the newest labelled row's."""


class Ledger(Protocol):
    """Append-only. Of several records of one window, readers see the last."""

    def state(self) -> State:
        """A copy of the state as last committed."""

    def differs(self, state: State) -> bool: ...

    def lock(self) -> object:
        """Become the only writer, before any work that has effects."""

    def commit(
        self,
        state: State,
        windows: Sequence[WindowRecord],
        events: Sequence[Event],
        alias_moves: Sequence[AliasMove],
    ) -> None:
        """All of it counts, or none."""

    def windows_since(self, first: int) -> list[WindowRecord]: ...

    def run_for(self, version: int, rule_id: str) -> str:
        """Where people see a version's windows."""


class Registry(Protocol):
    def alias(self, name: Literal["champion", "challenger"]) -> int | None: ...

    def audit(self, version: int) -> Audit | None:
        """None if there is no such version."""

    def find_rule(self, rule_id: str) -> int | None: ...

    def follow_interval(self, version: int) -> float | None:
        """The seconds within which servers take up new thresholds, if it is known that they do."""

    def publish(self, parent: int, audit: Audit, key: str, details: Json) -> int:
        """The parent's model with another rule. The same key gives the same version."""


class Outbox(Protocol):
    """Alerts wait in the state, and so in the ledger, until they are delivered."""

    def queue(self, state: State, event: Event, about: BaselineState) -> None: ...

    def deliver(
        self, state: State, lock: Callable[[], object], save: Callable[[], None]
    ) -> None: ...


# Which features moved between a baseline's reference and a span of windows; None if unknown.
Diagnose = Callable[[BaselineState, int, int], Diagnosis | None]


class Observer:
    """Whoever wants to follow a run: the terminal, or Prefect. It has no say in the run."""

    def stage(self, name: Stage, work: Callable[[], T]) -> T:
        """Do the work, exactly once."""
        return work()

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        """These have entered the ledger, in this order."""
