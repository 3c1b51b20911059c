"""Making a new rule from recent rows, and deciding whether it may serve."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.evidence.breach import Budgets, budget_limits
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints
from conformal_monitor.core.ssbc import GridPoint, Request

_AUDIT_SHARE = 0.25
_REPAY_OVER = 3  # references' worth of cases
_TIGHTEST = 1 / 3  # of alpha
_CAUTIOUS_BELOW = 0.75  # of the plain rank: a milder caution is not worth another version
_MOST_CLASSES_NAMED = 3


@dataclass(frozen=True)
class Proposal:
    """A candidate and whether it passed its gate. There is none while it is ``waiting``."""

    audit: Audit | None
    passed: bool
    waiting: bool
    message: str
    details: Json = field(default_factory=dict)


@dataclass
class Terms:
    """What a chain of recalibrated versions keeps from its first, a list entry for each class."""

    labels: list[str]
    requests: list[Request]
    excused: list[bool]  # in every set for want of rows, and so not waited for
    reference: list[int]  # cases at first registration
    owed: list[float]  # misses beyond alpha; negative is credit
    cautious: list[bool]  # the version in service was tightened to repay them
    promised: bool

    @classmethod
    def none(cls) -> Self:
        return cls([], [], [], [], [], [], promised=False)

    @classmethod
    def of(cls, audit: Audit, inherited: Self | None) -> Self:
        rule = audit.rule
        cases = np.array([entry.n for entry in rule.by_class])
        if not audit.proxy:
            cases += audit.table.counts.sum(axis=0)
        own = cls(
            [str(label) for label in rule.classes],
            list(rule.requests),
            [entry.u == 0 for entry in rule.by_class],
            cases.tolist(),
            [0.0] * len(cases),
            [False] * len(cases),
            promised=rule.method != "fixed",
        )
        if inherited is None or inherited.labels != own.labels:
            return own
        cautious = [
            entry.u < _CAUTIOUS_BELOW * request.rank(entry.n)
            for entry, request in zip(rule.by_class, rule.requests, strict=True)
        ]
        return replace(inherited, requests=own.requests, cautious=cautious, promised=own.promised)

    @property
    def repaid(self) -> bool:
        """Whether the version in service is cautious for misses that have all been made up for."""
        debts = [owed for owed, cautious in zip(self.owed, self.cautious, strict=True) if cautious]
        return bool(debts) and max(debts) <= 0

    def settle(self, cases: Ints, misses: Ints) -> None:
        """Add a window's misses to the account."""
        alphas = np.array([request.alpha for request in self.requests])
        self.owed = (self.owed + misses - alphas * cases).tolist()

    def lack(self, cases: Sequence[int]) -> str:
        """The cases that some classes still need, in words; empty if there are enough."""
        lacks = [
            f"{needed - held:,} more cases of class {label}"
            for label, needed, held in zip(self.labels, self._cases_needed, cases, strict=True)
            if held < needed
        ]
        if len(lacks) > _MOST_CLASSES_NAMED:
            lacks[_MOST_CLASSES_NAMED:] = [f"cases of {len(lacks) - _MOST_CLASSES_NAMED} others"]
        return " and ".join(lacks)

    def repaying_alpha(self, position: int) -> float:
        alpha = self.requests[position].alpha
        spread = _REPAY_OVER * max(self.reference[position], 1)
        return max(alpha - max(self.owed[position], 0) / spread, alpha * _TIGHTEST)

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return replace(cls(**stored), requests=[Request(**entry) for entry in stored["requests"]])

    @cached_property
    def _cases_needed(self) -> list[int]:
        feasible = {request: request.rows_needed() for request in set(self.requests)}
        return [
            0 if excused else max(math.ceil(feasible[request] / (1 - _AUDIT_SHARE)), 4)
            for request, excused in zip(self.requests, self.excused, strict=True)
        ]


def make_candidate(
    sample: Sample,
    terms: Terms,
    *,
    repay: bool,
    budgets: Budgets | None,
    fresh: bool,
    seed: Sequence[int],
) -> Proposal:
    """``fresh`` says that none of the rows helped to raise the alarm."""
    if not terms.promised:
        reason = "Its thresholds were fixed by hand and promise nothing. Register a new rule."
        return Proposal(None, passed=False, waiting=False, message=reason)
    if lack := terms.lack(np.bincount(sample.codes, minlength=len(sample.classes)).tolist()):
        return Proposal(
            None, passed=False, waiting=True, message=f"Recalibration waits for {lack}."
        )
    calibration, held_out = map(sample.take, split_rows(sample.codes, _AUDIT_SHARE, seed))
    alphas = [
        terms.repaying_alpha(position) if repay else request.alpha
        for position, request in enumerate(terms.requests)
    ]
    plain = [request.alpha for request in terms.requests]
    limits = budget_limits(budgets, sample.classes)
    # Repaying is a courtesy: it gives way if it is all that breaks a budget.
    for levels in (alphas, plain):
        audit = _calibrate(calibration, held_out, terms.requests, levels)
        failures = [
            limit.describe(*audit.table.count(limit.kpi), "in its audit")
            for limit in limits
            if limit.violated_by(audit.rate(limit.kpi))
        ]
        if not failures:
            break
    details = {
        "rows": len(sample),
        "fresh_only": fresh,
        "calibrated_at": dict(zip(terms.labels, levels, strict=True)),
    }
    message = (
        f"The candidate restores coverage, but {'; and '.join(failures)}."
        if failures
        else f"The candidate was calibrated on {len(calibration):,} rows and audited on "
        f"{len(held_out):,}."
    )
    # Repaying lets the audit's own rows move the thresholds, and so the bins.
    audit = replace(audit, selected=not fresh or repay or bool(limits))
    return Proposal(audit, passed=not failures, waiting=False, message=message, details=details)


def _calibrate(
    calibration: Sample, held_out: Sample, requests: Sequence[Request], alphas: Sequence[float]
) -> Audit:
    sizes = map(len, calibration.sorted_scores)
    points = [_tightened(*each) for each in zip(requests, alphas, sizes, strict=True)]
    rule = calibration.freeze(points, requests[0].method, requests[0].strict)
    counts = rule.binning.count(held_out.values, held_out.codes)
    return Audit(rule, rule.table(counts), counts)


def _tightened(request: Request, alpha: float, n: int) -> GridPoint:
    """The user's own promise, at a rank that is only ever more cautious."""
    return request.at(n, min(request.rank(n), max(replace(request, alpha=alpha).rank(n), 1)))
