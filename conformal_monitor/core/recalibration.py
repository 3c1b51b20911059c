"""When to recalibrate, and on which windows. ``candidate`` makes and gates the new rule."""

from dataclasses import asdict, dataclass, field, replace
from typing import Literal, Self

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.candidate import Proposal as Proposal
from conformal_monitor.core.candidate import Terms, make_candidate
from conformal_monitor.core.evidence.breach import Budgets
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.verdict import Verdict

Trigger = Literal["breach", "drift", "never"]

_REFERENCE_SHARE = 0.5
_MOST_ROWS_AWAITED = 5_000
_SPANS_KEPT = 64
_REPAID = "repaid"  # kept among the incidents, since it too calls for a new version


@dataclass(frozen=True)
class Need:
    """A recalibration that is due, on the labelled rows of a span of windows."""

    first_window: int
    last_window: int
    labelled: int
    ready: bool
    message: str
    key: str


@dataclass
class _Span:
    """The cases of each class from window ``first`` up to now."""

    first: int
    cases: list[int]


@dataclass
class _Incident:
    alarm: int
    since_onset: _Span
    since_alarm: _Span


@dataclass
class _Memory:
    rule_id: str
    recalibrated: bool
    window: int = 0
    served: int = 0
    spans: list[_Span] = field(default_factory=list)  # where an onset may yet be placed
    incidents: dict[str, _Incident] = field(default_factory=dict)
    attempt: int = 1
    parked_at: int | None = None

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        incidents = {
            kind: _Incident(i["alarm"], _Span(**i["since_onset"]), _Span(**i["since_alarm"]))
            for kind, i in stored["incidents"].items()
        }
        spans = [_Span(**span) for span in stored["spans"]]
        return replace(cls(**stored), spans=spans, incidents=incidents)


class Recalibrator:
    """Follows the champion's verdicts. It reads no rows and stores nothing itself."""

    def __init__(
        self,
        trigger: Trigger = "breach",
        *,
        budgets: Budgets | None = None,
        fresh_only: bool = False,
        repay: bool = True,
        rows: int | None = None,
        cool_down: int = 0,
        retry_after: int | None = None,
        seed: int = 0,
        state: Json | None = None,
    ) -> None:
        self._trigger, self._budgets, self._fresh_only = trigger, budgets, fresh_only
        self._repay, self._rows, self._seed = repay, rows, seed
        self._cool_down, self._retry_after = cool_down, retry_after
        self._memory = _Memory("", recalibrated=False)
        self._terms = Terms.none()
        if state is not None:
            check_version("ledger", state)
            self._memory = _Memory.from_dict(state["memory"])
            self._terms = Terms.from_dict(state["terms"])

    def start(self, audit: Audit, recalibrated: bool) -> None:
        """A baseline takes over. Only a recalibrated one inherits the misses that are owed."""
        self._terms = Terms.of(audit, self._terms if recalibrated else None)
        self._memory = _Memory(audit.rule.rule_id, recalibrated, self._memory.window)

    def observe(self, verdict: Verdict) -> None:
        memory = self._memory
        memory.window = verdict.window
        memory.served += 1
        by_bin = verdict.counts.cells.sum(axis=2)
        cases = by_bin.sum(axis=1)
        self._terms.settle(cases, (by_bin * ~verdict.audit.rule.binning.covered).sum(axis=1))
        memory.spans.append(_Span(verdict.window, [0] * len(cases)))
        ongoing = [s for i in memory.incidents.values() for s in (i.since_onset, i.since_alarm)]
        added = cases.tolist()
        for span in (*memory.spans, *ongoing):
            span.cases = [held + more for held, more in zip(span.cases, added, strict=True)]
        if len(memory.spans) > _SPANS_KEPT:
            self._thin_spans()
        for kind, fired in (("breach", verdict.broken), ("drift", verdict.drifted)):
            if fired and kind not in memory.incidents:
                self._open(kind, next(s for s in memory.spans if s.first >= (verdict.onset or 0)))
        if self._terms.repaid and _REPAID not in memory.incidents:
            self._open(_REPAID, self._latest_span())

    def need(self, force: bool = False) -> Need | None:
        """What is due now. ``force`` overrides the trigger, the cool-down and a refusal."""
        memory = self._memory
        incident = self._incident(any_kind=force)
        if not force and (incident is None or not self._terms.promised or self._is_parked()):
            return None
        if incident is None:
            span, key = self._latest_span(), f"{memory.rule_id}-by-hand-{memory.window}"
        else:
            span = incident.since_alarm if self._fresh_only else incident.since_onset
            key = f"{memory.rule_id}-{incident.alarm}-{memory.attempt}"
        lack = self._lack(span)
        rest = self._cool_down - memory.served if memory.recalibrated and not force else 0
        ready = not lack and rest <= 0
        if not ready and incident is not None and self._only_repaid():
            return None  # nothing is wrong, so nobody needs to hear of a wait
        if lack:
            message = f"Recalibration waits for {lack} from window {span.first} on."
        elif rest > 0:
            message = f"Recalibration waits {rest} more windows, for its cool-down."
        else:
            message = (
                f"Recalibration can use {sum(span.cases):,} labelled rows of windows "
                f"{span.first} to {memory.window}."
            )
        return Need(span.first, memory.window, sum(span.cases), ready, message, key)

    def propose(self, need: Need, sample: Sample) -> Proposal:
        """Split the need's rows, calibrate on one part, and audit and gate on the other."""
        after_alarm = all(need.first_window > i.alarm for i in self._memory.incidents.values())
        proposal = make_candidate(
            sample,
            self._terms,
            # One change is no sign of more to come, and a plain rule soon outweighs its misses.
            repay=self._repay and self._memory.recalibrated,
            budgets=self._budgets,
            fresh=after_alarm and bool(self._memory.incidents),
            seed=[self._seed, need.first_window, need.last_window],
        )
        if self._only_repaid() and not (proposal.passed or proposal.waiting):
            del self._memory.incidents[_REPAID]
            self._terms.cautious = [False] * len(self._terms.cautious)
            message = "The cautious thresholds stay, since plain ones would break a budget."
            return Proposal(None, passed=False, waiting=True, message=message)
        return proposal

    def park(self) -> None:
        """A candidate was not promoted: ask for no other until ``retry_after`` windows pass."""
        self._memory.parked_at = self._memory.served
        self._memory.attempt += 1
        # Rows that gave a refused candidate would give another.
        if self._retry_after is not None:
            for incident in self._memory.incidents.values():
                empty = [0] * len(incident.since_onset.cases)
                incident.since_onset = _Span(self._memory.window + 1, empty)
                incident.since_alarm = _Span(self._memory.window + 1, empty)

    def state(self) -> Json:
        return stamp("ledger") | {"memory": asdict(self._memory), "terms": self._terms.to_dict()}

    def _incident(self, any_kind: bool) -> _Incident | None:
        triggers = {"breach": ["breach"], "drift": ["breach", "drift"], "never": []}
        kinds = triggers["drift" if any_kind else self._trigger]
        open_ones = [self._memory.incidents[k] for k in kinds if k in self._memory.incidents]
        repaid = self._memory.incidents.get(_REPAID) if kinds and not any_kind else None
        return min(open_ones, key=lambda incident: incident.alarm, default=repaid)

    def _only_repaid(self) -> bool:
        incident = self._incident(any_kind=False)
        return incident is not None and incident is self._memory.incidents.get(_REPAID)

    def _open(self, kind: str, since: _Span) -> None:
        now = self._memory.window
        self._memory.incidents[kind] = _Incident(
            now, _Span(since.first, since.cases), _Span(now + 1, [0] * len(since.cases))
        )

    def _is_parked(self) -> bool:
        if self._memory.parked_at is None:
            return False
        waited = self._memory.served - self._memory.parked_at
        return self._retry_after is None or waited < self._retry_after

    def _latest_span(self) -> _Span:
        """The fewest recent windows that are enough, or else all of them."""
        spans = self._memory.spans or [_Span(self._memory.window + 1, [0] * len(self._terms.owed))]
        return next((span for span in reversed(spans) if not self._lack(span)), spans[0])

    def _lack(self, span: _Span) -> str:
        wanted = self._rows or min(
            round(sum(self._terms.reference) * _REFERENCE_SHARE), _MOST_ROWS_AWAITED
        )
        missing = wanted - sum(span.cases)
        lacks = [f"{missing:,} more labelled rows"] if missing > 0 else []
        by_class = self._terms.lack(span.cases)
        return ", including ".join(filter(None, [*lacks, by_class]))

    def _thin_spans(self) -> None:
        """Recent starts stay exact. An old onset moves forward by a small part of its age."""
        spans = self._memory.spans
        ages = self._memory.window + 1 - np.array([span.first for span in spans])
        del spans[1 + int(np.argmin(ages[:-2] / ages[2:]))]
