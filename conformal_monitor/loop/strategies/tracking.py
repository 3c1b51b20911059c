"""Thresholds that follow each class's recent scores, and what it owes.

A class that owes its whole allowance is put in every set. That alone bounds what it can owe, on
any stream: docs/concepts/recalibration.md has the proof. All else here only lowers deferral.
"""

import math
from dataclasses import replace

import numpy as np

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.inputs import Floats
from conformal_monitor.core.rule import TRACKED, Rule
from conformal_monitor.core.ssbc import GridPoint
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.loop.strategies.account import ClassAccount, Repair
from conformal_monitor.loop.strategies.base import Need, Proposal, Strategy

_MISSES_REMEMBERED = 60  # a class's recent cases are as many as alpha lets miss this often
_MOST_WINDOWS = 60
_FEWEST_MISSES = 3  # likewise, the fewest cases that say where a threshold belongs
_MOVE = 0.2  # of alpha: a smaller change of coverage is not worth a version
_NO_TIE = 1e-6  # keeps two thresholds from meeting, where a set would hold both
_RESERVE = 0.75  # of the worst run of misses so far
_BEHIND = 4  # allowances


class Tracking(Strategy):
    is_routine = True

    def need(self, force: bool = False) -> Need | None:
        account = self.account
        # Unlike an incident, a stream gives other rows with every window, so it is tried again.
        is_parked = self._is_parked and self.settings.retry_after is not None
        is_resting = is_parked or self._cool_down_left > 0 or not account.served
        if not account.spans or (is_resting and not force):
            return None
        latest = account.spans[-1]
        due = [at for at, own in enumerate(account.classes) if latest.cases[at] or _must_cover(own)]
        if not due:
            return None
        recent = [span for span in account.spans if span.first > account.window - _MOST_WINDOWS]
        wanted = {at: self._memory(account.classes[at]) for at in due}
        enough = (s for s in reversed(recent) if all(s.cases[at] >= n for at, n in wanted.items()))
        span = next(enough, recent[0])
        key = f"{account.rule_ids[-1]}-track-{account.window}"
        onsets = dict.fromkeys(due, span.first)
        message = "The thresholds follow the stream."
        return Need(span.first, account.window, sum(span.cases), True, message, key, onsets)

    def propose(self, need: Need, sample: Sample, rule: Rule) -> Proposal:
        classes = self.account.classes
        recent = [self._recent(sample, at) for at in range(len(classes))]
        always = sample.threshold(0, 0)
        before = np.array(list(rule.thresholds.values()))
        after = np.array(
            [_threshold(*each, always) for each in zip(classes, recent, before, strict=True)]
        )
        if not sample.own_scores:
            after = _without_empty_sets(after)
        moved = (_moves(*each, always) for each in zip(classes, recent, before, after, strict=True))
        if not any(moved):
            return Proposal(unchanged=True, message="The thresholds are where they belong.")
        points = [
            GridPoint(
                len(scores),
                0 if threshold >= always else 1 + int((scores > threshold).sum()),
                own.request.alpha,
                own.request.delta,
                None,
                confidence=0.0,
            )
            for own, (scores, _), threshold in zip(classes, recent, after, strict=True)
        ]
        audit = replace(
            sample.audit(sample.freeze(points, TRACKED, thresholds=after.tolist())), selected=True
        )
        failure = self._over_budget(audit)
        details = {"rows": len(sample), "owed": {own.label: round(own.owed, 1) for own in classes}}
        return Proposal(audit, passed=not failure, message=failure, details=details)

    def review(self, verdict: Verdict) -> Verdict:
        """The stream is expected to move. Only a budget, or falling far behind, is trouble."""
        if (
            verdict.status == Status.NO_DATA
            or verdict.audit.rule.rule_id not in self.account.rule_ids
        ):
            return verdict
        pairs = zip(verdict.audit.rule.classes, self.account.classes, strict=True)
        if behind := {
            label: own for label, own in pairs if own.repair and own.repair.cause == "breach"
        }:
            label, worst = max(behind.items(), key=lambda item: item[1].owed)
            explanation = (
                f"Tracking cannot keep up: class {label} has missed {worst.owed:,.0f} cases more "
                f"than its promise of {1 - worst.request.alpha:.4g} allows, and is in every set "
                "until that is made up for."
            )
            onset = min(own.repair.onset for own in behind.values() if own.repair)
            return replace(
                verdict,
                status=Status.BREACH,
                explanation=explanation,
                onset=onset,
                broken=tuple(behind),
            )
        if verdict.status == Status.BREACH and not verdict.broken:
            return verdict
        return replace(
            verdict, status=Status.OK, explanation="", onset=None, broken=(), drifted=False
        )

    def _note_repairs(self, verdict: Verdict) -> None:
        for own in self.account.classes:
            if own.owed > _BEHIND * own.allowance:
                own.repair = own.repair or Repair("breach", own.run_from, verdict.window)
            elif own.owed <= own.allowance:
                own.repair = None

    def _memory(self, own: ClassAccount) -> int:
        return math.ceil(min(_MISSES_REMEMBERED / own.request.alpha, max(own.reference, 100)))

    def _recent(self, sample: Sample, at: int) -> tuple[Floats, Floats]:
        """A class's latest scores in falling order, and the share of it up to each."""
        whole_window = self.account.spans[-1].cases[at]
        rows = np.flatnonzero(sample.codes == at)[
            -max(self._memory(self.account.classes[at]), whole_window) :
        ]
        rows = rows[np.argsort(-sample.scores[rows, at], kind="stable")]
        weights = np.ones(len(rows)) if sample.chances is None else 1 / sample.chances[rows]
        return sample.scores[rows, at], weights.cumsum() / max(weights.sum(), 1)


def _strain(own: ClassAccount) -> float:
    """The share of its allowance that a class has used. Misses that come in bursts count ahead."""
    return (own.owed + _RESERVE * own.worst_run) / own.allowance


def _must_cover(own: ClassAccount) -> bool:
    return _strain(own) >= 1


def _threshold(
    own: ClassAccount, recent: tuple[Floats, Floats], now: float, always: float
) -> float:
    if _must_cover(own):
        return always
    (scores, shares), alpha = recent, own.request.alpha
    if len(scores) * alpha < _FEWEST_MISSES:
        return max(now, scores[0]) if own.owed > 0 and len(scores) else now
    level = min(alpha * (1 - _strain(own)), 2 * alpha, (1 + alpha) / 2)
    return float(scores[np.searchsorted(shares, level)])


def _without_empty_sets(thresholds: Floats) -> Floats:
    """Raise each threshold as far as that only turns empty sets into singletons."""
    first, second = np.sort(thresholds)[::-1][:2]
    highest_other = np.where(thresholds == first, second, first)
    return np.asarray(np.maximum(thresholds, np.minimum(1 - highest_other, 0.5) - _NO_TIE))


def _moves(
    own: ClassAccount, recent: tuple[Floats, Floats], before: float, after: float, always: float
) -> bool:
    if (before >= always) != (after >= always):
        return True
    scores, shares = recent
    missed = [shares[scores > threshold].max(initial=0) for threshold in (before, after)]
    return bool(abs(missed[0] - missed[1]) > _MOVE * own.request.alpha)
