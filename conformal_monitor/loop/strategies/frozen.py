"""Frozen thresholds that change rarely, class by class, each with a promise of its own."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import betainc

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.rule import ClassRule, Rule
from conformal_monitor.core.ssbc import GridPoint, Request
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.loop.strategies.account import ClassAccount, Repair, Span
from conformal_monitor.loop.strategies.base import Need, Proposal, Strategy, deferral

_AUDIT_SHARE = 0.25
_REFERENCE_SHARE = 0.5
_MOST_ROWS_AWAITED = 5_000
_MOST_CLASSES_NAMED = 3
# In allowances: the run of misses that calls for a repair, the one that cannot wait for rows,
# and the misses left unused that are worth a try at less caution.
_DEBT, _URGENT_DEBT, _SLACK = 0.6, 1.0, 0.25
_URGENT_AT_FIRST = 1.5  # times what alpha allows in a whole reference
_IN_EVERY_SET = 0.25  # of alpha: the shortfall in a class's coverage so far that puts it there
_TIGHTEST = 1 / 3  # of alpha
_DESPERATE = 3  # allowances, missed in one run
_CAUTIOUS_BELOW = 0.75  # of alpha: a milder caution is not worth another version
_LEAST_GAIN = 0.03  # in deferral, for which caution is given back
_WINDOWS_A_VERSION = 5  # on average; no caution is given back while versions come faster
_RESERVE = 0.9  # of a class's worst run of misses, which it must hold in credit first
_HEAD_START = 5  # windows
_FEW_CLASSES = 10
_PLAINLY = 2  # standard deviations of a count of misses
_RESTLESS = 2  # versions, after which the stream plainly does not stand still


class Frozen(Strategy):
    def need(self, force: bool = False) -> Need | None:
        account = self.account
        if not force and (account.method == "fixed" or self._is_parked):
            return None
        repairs = self._repairs(force)
        if not repairs:
            return None
        spans = {at: self._span(at, repair) for at, repair in repairs.items()}
        lacks = {at: self._lack(at, span) for at, span in spans.items()}
        rest = 0 if force else self._cool_down_left
        ready = {
            at: span
            for at, span in spans.items()
            if lacks[at] == (0, 0) and rest <= 0 and (force or not self._is_early(repairs[at]))
        }
        awaited = [at for at, r in repairs.items() if force or r.cause in ("breach", "drift")]
        if not (ready or awaited):
            return None  # nobody has been alerted, so nobody needs to hear of a wait
        chosen = ready or {at: spans[at] for at in awaited}
        span = min(chosen.values(), key=lambda each: each.first)
        if ready:
            message = (
                f"Recalibration can use {sum(span.cases):,} labelled rows of windows "
                f"{span.first} to {account.window}."
            )
        elif lack := self._lack_in_words({at: lacks[at] for at in awaited}):
            message = f"Recalibration waits for {lack} from window {span.first} on."
        else:
            message = f"Recalibration waits {rest} more windows, for its cool-down."
        alarm = min(repairs[at].alarm for at in chosen)
        key = f"{account.rule_ids[-1]}-{alarm}-{account.attempt}"
        onsets = {at: each.first for at, each in chosen.items()}
        if any(repairs[at].cause == "breach" for at in ready):
            onsets = dict.fromkeys(self._slipping(span), span.first) | onsets
        is_optional = all(repairs[at].cause == "caution" for at in chosen)
        rows = span.first, account.window, sum(span.cases)
        return Need(*rows, bool(ready), message, key, onsets, is_optional)

    def propose(self, need: Need, sample: Sample, rule: Rule) -> Proposal:
        """Split the rows: calibrate the classes that are due on one part, audit on the other."""
        account = self.account
        if account.method == "fixed":
            why = "Its thresholds were fixed by hand and promise nothing. Register a new rule."
            return Proposal(message=why)
        sample = self._since_onsets(need, sample)
        held = np.bincount(sample.codes, minlength=len(sample.classes))
        lacks = {
            at: (0, max(_cases_needed(account.classes[at].request) - held[at], 0))
            for at in need.onsets
        }
        due = [at for at in need.onsets if lacks[at] == (0, 0)]
        if not due:
            return Proposal(
                waiting=True, message=f"Recalibration waits for {self._lack_in_words(lacks)}."
            )
        seed = [self.settings.seed, need.first_window, need.last_window]
        calibration, held_out = map(sample.take, split_rows(sample.codes, _AUDIT_SHARE, seed))
        plain = {at: account.classes[at].request.alpha for at in due}
        repaying = plain  # one change is no sign of more to come, so the first repair is plain
        if account.versions:
            repaying = {at: self._repaying_alpha(account.classes[at]) for at in due}
        # Repaying is a courtesy: it gives way if it is all that breaks a budget.
        for levels in [repaying, plain] if repaying != plain else [plain]:
            audit = held_out.audit(self._calibrate(calibration, rule, levels))
            if not (failure := self._over_budget(audit)):
                break
        accounts = [account.classes[at] for at in due]
        repairs = [own.repair for own in accounts if own.repair is not None]
        gain = deferral(rule, sample) - deferral(audit.rule, sample)
        if need.is_optional and (failure or gain < _LEAST_GAIN):
            return self._leave_unchanged(due)
        if audit.rule.thresholds == rule.thresholds:
            return self._leave_unchanged(due)
        alarms = [repair.alarm for repair in (*repairs, account.drift) if repair is not None]
        fresh = bool(alarms) and need.first_window > max(alarms)
        details = {
            "rows": len(sample),
            "fresh_only": fresh,
            "calibrated_at": {account.classes[at].label: level for at, level in levels.items()},
            "causes": {own.label: own.repair.cause for own in accounts if own.repair},
            "owed": {own.label: round(own.owed, 1) for own in accounts},
        }
        # Repaying lets the audit's own rows move the thresholds, and so the bins.
        selected = not fresh or repaying != plain or bool(self.settings.budgets)
        message = failure or (
            f"The candidate was calibrated on {len(calibration):,} rows and audited on "
            f"{len(held_out):,}."
        )
        return Proposal(
            replace(audit, selected=selected), not failure, message=message, details=details
        )

    def start(self, audit: Audit, recalibrated: bool) -> None:
        before = [own.threshold for own in self.account.classes]
        super().start(audit, recalibrated)
        if not self._is_restless:  # the first repair is plain
            return
        for own, was in zip(self.account.classes, before, strict=True):
            if own.threshold != was:
                own.cautious = self._needs_caution(own)

    def park(self) -> None:
        super().park()
        if self.settings.retry_after is not None:  # rows that gave a refused candidate would again
            repairs = [self.account.drift, *(own.repair for own in self.account.classes)]
            for repair in filter(None, repairs):
                repair.onset = self.account.window + 1

    def _note_repairs(self, verdict: Verdict) -> None:
        account, now = self.account, verdict.window
        is_champion = verdict.audit.rule.rule_id == account.rule_ids[-1]
        if is_champion and verdict.drifted and account.drift is None:
            account.drift = Repair("drift", verdict.onset or now, now)
        broken = set(map(str, verdict.broken if is_champion else ()))
        for own in account.classes:
            cause = None if own.repair is None else own.repair.cause
            if own.label in broken:
                if cause != "breach":
                    own.repair = Repair("breach", verdict.onset or now, now)
            elif cause == "breach":
                continue
            elif self._is_in_debt(own):
                if own.repair is None or cause != "debt":
                    own.repair = Repair("debt", own.onset if own.run else now, now)
                elif own.surge > own.run / 2:
                    own.repair.onset = max(own.repair.onset, own.onset)
            elif account.versions and self._has_caution_to_spare(own):
                own.repair = Repair("caution", own.slack_from, now)
            else:
                own.repair = None

    def _is_in_debt(self, own: ClassAccount) -> bool:
        # Among many classes, some always run up a debt by chance.
        limit = _DEBT * own.allowance * max(math.log(len(self.account.classes), _FEW_CLASSES), 1)
        if not self._is_restless:
            return min(own.run, own.owed) > limit
        # What is left over from each change adds up, and weighs most in a small class.
        lingers = not own.cautious and own.owed > limit / 2 and self._needs_caution(own)
        return lingers or min(own.run, own.owed) > (limit / 2 if own.is_small else limit)

    def _needs_caution(self, own: ClassAccount) -> bool:
        return self._repaying_alpha(own) < _CAUTIOUS_BELOW * own.request.alpha

    def _has_caution_to_spare(self, own: ClassAccount) -> bool:
        account = self.account
        windows = account.windows / account.versions if self._is_restless else account.served
        if windows < _WINDOWS_A_VERSION or own.owed > -_RESERVE * own.worst_run:
            return False
        return own.cautious or own.slack > _SLACK * own.allowance

    @property
    def _is_restless(self) -> bool:
        return self.account.versions >= _RESTLESS

    def _repairs(self, force: bool) -> dict[int, Repair]:
        """The classes that call for a new threshold, by their positions."""
        account, trigger = self.account, self.settings.recalibrate
        if trigger == "never" and not force:
            return {}
        repairs = {at: own.repair for at, own in enumerate(account.classes) if own.repair}
        broken = {at: repair for at, repair in repairs.items() if repair.cause == "breach"}
        everyone = range(len(account.classes))
        if account.drift and (trigger == "drift" or (force and not broken)):
            return dict.fromkeys(everyone, account.drift) | broken
        if force and not any(repair.cause != "caution" for repair in repairs.values()):
            return dict.fromkeys(everyone, Repair("request", account.window, account.window))
        return repairs

    def _span(self, at: int, repair: Repair) -> Span:
        account = self.account
        if repair.cause not in ("caution", "request"):
            return account.since(repair.alarm + 1 if self.settings.fresh_only else repair.onset)
        if repair.cause == "caution" and not self._is_restless:
            return account.since(repair.onset)
        enough = (span for span in reversed(account.spans) if self._lack(at, span) == (0, 0))
        return next(enough, account.since(0))

    def _lack(self, at: int, span: Span) -> tuple[int, int]:
        """The labelled rows of any class, and the cases of this one, that are still missing."""
        account, own = self.account, self.account.classes[at]
        cases = max(_cases_needed(own.request) - span.cases[at], 0)
        if (wanted := self.settings.recalibration_rows) is None:
            registered = sum(each.reference for each in account.classes)
            wanted = min(round(registered * _REFERENCE_SHARE), _MOST_ROWS_AWAITED)
            if self._is_urgent(own):
                wanted = 0
        return max(wanted - sum(span.cases), 0), cases

    def _slipping(self, span: Span) -> list[int]:
        """The classes that the same change has plainly hurt, which would each be the next alert."""
        return [
            at
            for at, (own, cases) in enumerate(zip(self.account.classes, span.cases, strict=True))
            if own.run > _PLAINLY * own.heaviest * math.sqrt(own.request.alpha * cases) > 0
        ]

    def _is_early(self, repair: Repair) -> bool:
        """A model's first debt gives the tests a head start.

        One bad day then changes nothing, and a sudden change gets its alert and its diagnosis
        before new thresholds hide it.
        """
        windows = self.account.window - repair.onset + 1
        return repair.cause == "debt" and not self.account.versions and windows < _HEAD_START

    def _is_urgent(self, own: ClassAccount) -> bool:
        """Whether misses come so fast that a rough threshold now beats a finer one later."""
        if self.account.versions:
            return own.run > _URGENT_DEBT * own.allowance
        at_least = max(_URGENT_AT_FIRST * own.request.alpha * own.reference, own.allowance)
        return own.run > at_least and self.account.window > own.run_from

    def _lack_in_words(self, lacks: dict[int, tuple[int, int]]) -> str:
        rows = min(missing for missing, _ in lacks.values())
        by_class = [
            f"{cases:,} more cases of class {self.account.classes[at].label}"
            for at, (_, cases) in lacks.items()
            if cases
        ]
        if len(by_class) < len(lacks):
            by_class = []  # nobody waits for a class that lacks cases
        if len(by_class) > _MOST_CLASSES_NAMED:
            by_class[_MOST_CLASSES_NAMED:] = [
                f"cases of {len(by_class) - _MOST_CLASSES_NAMED} others"
            ]
        in_all = f"{rows:,} more labelled rows" if rows else ""
        return ", including ".join(filter(None, [in_all, " or ".join(by_class)]))

    def _since_onsets(self, need: Need, sample: Sample) -> Sample:
        """Leave out each due class's rows from before its own onset. Rows come in order."""
        keep = np.ones(len(sample), dtype=bool)
        whole = self.account.since(need.first_window).cases
        for at, onset in need.onsets.items():
            if onset > need.first_window:
                rows = np.flatnonzero(sample.codes == at)
                stale = 1 - self.account.since(onset).cases[at] / whole[at]
                keep[rows[: round(stale * len(rows))]] = False
        return sample if keep.all() else sample.take(np.flatnonzero(keep))

    def _repaying_alpha(self, own: ClassAccount) -> float:
        """The further a class's coverage so far is short of its promise, the tighter."""
        alpha = own.request.alpha
        if not self.settings.repay:
            return alpha
        shortfall = own.owed / max(own.reference + own.cases, 1)
        # Being in every set costs nearly all singletons, so a tight threshold gets its try first.
        is_desperate = own.cautious or own.run > _DESPERATE * own.allowance
        least = 0 if is_desperate else _TIGHTEST * alpha
        return min(max(alpha - shortfall / _IN_EVERY_SET, least), alpha)

    def _calibrate(self, sample: Sample, rule: Rule, levels: dict[int, float]) -> Rule:
        points: list[GridPoint | ClassRule] = list(rule.by_class)
        for at, alpha in levels.items():
            points[at] = self._point(sample, at, alpha)
        return sample.freeze(points, self.account.method, rule.strict)

    def _point(self, sample: Sample, at: int, alpha: float) -> GridPoint:
        """For the user's own promise, at a rank that a smaller ``alpha`` makes more cautious."""
        own = self.account.classes[at]
        request, point = own.request, sample.grid_point(at, own.request)
        gives_back = own.repair is not None and own.repair.cause == "caution"
        if gives_back and self._is_restless and point.effective_n:
            # Caution for groups insures a stream that stands still. Here credit does that job, so
            # the rank is that of single rows, with the confidence that the groups leave of it.
            return _at_rank(point, request, sample.grouped(None).grid_point(at, request).u)
        tighter = max(replace(request, alpha=alpha).rank(point.n), 1) if alpha else 0
        if alpha < request.alpha and tighter < point.u:
            return _at_rank(point, request, tighter)
        return point

    def _leave_unchanged(self, due: list[int]) -> Proposal:
        for own in (self.account.classes[at] for at in due):
            own.forget_runs()
            own.cautious = False
        self.account.drift = None
        return Proposal(unchanged=True, message="New thresholds would be no better.")


def _at_rank(point: GridPoint, request: Request, u: int) -> GridPoint:
    moved = request.at(point.n, u)
    if not (point.effective_n and u):
        return moved
    rate, worth = (u - 1) / point.n, point.effective_n
    confidence = float(betainc(rate * worth + 1, (1 - rate) * worth, request.alpha))
    # The calibration's own figure allows for more, so a looser rank cannot be surer than it.
    confidence = point.confidence if u <= point.u else min(confidence, point.confidence)
    return replace(moved, confidence=min(confidence, moved.confidence), effective_n=worth)


@cache
def _cases_needed(request: Request) -> int:
    return max(math.ceil(request.rows_needed() / (1 - _AUDIT_SHARE)), 4)
