"""Windows that wait for labels: they are revised as labels come, and tested once they are mature.

While every window has all its labels at its first audit, nothing here is stored or computed.
"""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.estimate import Aged, Estimate, Estimator
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.maturity import Labelling, Maturity, at_best, look_fair
from conformal_monitor.core.windows import WindowCounts
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.state import WaitingWindow

_HALF_LIFE_OF_A_BACKLOG = 25  # windows
_RECENT = 26  # windows that say whether labels look fair now

Estimates = dict[str, Estimate | None]  # by rule


class Turn(NamedTuple):
    """A window to put in the ledger, with its estimates by rule. If ``mature``, it is tested."""

    counted: WindowCounts
    mature: bool
    estimates: Estimates


class OpenWindows:
    """``now`` is the newest window that is due for an audit; ages are counted back from it."""

    def __init__(self, draft: Draft, now: int) -> None:
        self._draft, self._state, self.now = draft, draft.state.labels, now
        self.last_final = now - draft.settings.horizon_windows
        self._estimators: dict[str, Estimator] = {}
        self._learned: set[tuple[int, str, bool]] = set()
        self._in_use = False
        oldest = min(self._state.waiting, default=None)
        if oldest is not None and (now > self._state.now or oldest <= self.last_final):
            self._state.unfinished = True

    @property
    def unfinished(self) -> bool:
        """Whether something has happened to the waiting windows that ``turns`` has not seen."""
        return self._state.unfinished

    @cached_property
    def waiting(self) -> dict[int, WindowCounts]:
        return {number: stored.open() for number, stored in self._state.waiting.items()}

    @cached_property
    def maturity(self) -> Maturity:
        maturity, self._in_use = Maturity(self._state.maturity), True
        maturity.pass_windows(self._passed)
        return maturity

    def take_in(self, recounted: Sequence[WindowCounts], tested: Sequence[WindowRecord]) -> None:
        """Waiting windows have been counted again, and ``tested`` ones revised."""
        fresh = {each.window.number: each for each in recounted}
        for number, before in self.waiting.items() if fresh or self._passed else ():
            after, ages = fresh.get(number, before), (self._state.now - number, self.now - number)
            for rule_id in before.by_rule.keys() & after.by_rule.keys():
                looks = map(Aged, (before.by_rule[rule_id], after.by_rule[rule_id]), ages)
                self._estimator(rule_id).learn_change(*looks)
        for counted in recounted:
            self.note_arrivals(
                counted.window.number,
                counted.labelled - self.waiting[counted.window.number].labelled,
            )
            self._hold(counted)
        self._state.revised = sorted({*self._state.revised, *fresh})
        self._state.unfinished |= bool(recounted or tested)

    def note_arrivals(self, number: int, labels: int) -> None:
        """So many labels have come for a window since the last look at it."""
        if labels > 0:
            self.maturity.note_labels({max(self.now - number, 1): labels})
            self._state.note_arrival(self.now)

    def turns(self, new: deque[WindowCounts]) -> Iterator[Turn]:
        """The waiting windows that are mature by now, then the ``new`` ones, which it takes."""
        if not (self._state.waiting or any(each.lags or each.is_open for each in new)):
            while new:
                yield Turn(new.popleft(), True, {})
            return
        self._state.unfinished = True
        due, estimates = self._plan(new)
        for number in [number for number in self.waiting if number in due]:
            yield self._test(self.waiting[number], estimates)
        had_new = bool(new)
        while new:
            counted = new.popleft()
            number = counted.window.number
            if counted.is_open:
                self._state.incomplete.append(number)
            if number in due:
                yield self._test(counted, estimates)
            else:
                self._hold(counted)
                yield Turn(counted, False, estimates.get(number, {}))
        if had_new:  # by themselves, the windows that are left may show another pattern
            yield from self.turns(new)

    def at_their_best(self, tested: Sequence[WindowRecord]) -> dict[str, list[tuple[int, Counts]]]:
        """By rule and in order, what the breach test may safely see of these and waiting ones."""
        windows = [self._labelling(counted) for counted in self.waiting.values()]
        for record in tested:
            parts = [(part.verdict.audit.rule, part.verdict.counts) for part in record.parts]
            windows.append(Labelling(record.number, self.now - record.number, parts))
        by_rule: dict[str, list[tuple[int, Counts]]] = {}
        for window in sorted(windows, key=lambda window: window.number):
            as_it_is = window.number not in self.waiting and self.maturity.is_mature(window)
            for rule, counts in window.parts:
                seen = counts if as_it_is else at_best(rule, counts)
                by_rule.setdefault(rule.rule_id, []).append((window.number, seen))
        return by_rule

    def estimate(self, counted: WindowCounts) -> Estimates:
        """For a window that stands alone."""
        window = self._labelling(counted)
        return self._estimates([window], [window])[window.number]

    def finish(self, onset: int | None) -> list[Turn]:
        """The waiting windows to write again: those with new labels, or in a new incident."""
        windows = [self._labelling(counted) for counted in self.waiting.values()]
        numbers = set(self._state.revised)
        numbers |= {w.number for w in windows if onset and w.number >= onset and w.labelled}
        estimates = self._estimates([w for w in windows if w.number in numbers], windows)
        self._state.revised, self._state.unfinished = [], False
        return [Turn(self.waiting[number], False, own) for number, own in estimates.items()]

    def store(self) -> None:
        """Bring the state up to date."""
        state = self._state
        state.incomplete = [number for number in state.incomplete if number > self.last_final]
        if not self._in_use:
            return
        state.maturity, state.now = self.maturity.state(), self.now
        state.are_late = self.maturity.lag > 0
        state.revised = [number for number in state.revised if number in state.waiting]
        state.estimators |= {rule_id: own.state() for rule_id, own in self._estimators.items()}

    @cached_property
    def _passed(self) -> int:
        return max(self.now - self._state.now, 0)

    def _plan(self, new: Sequence[WindowCounts]) -> tuple[set[int], dict[int, Estimates]]:
        windows = [self._labelling(counted) for counted in [*self.waiting.values(), *new]]
        for counted in new:
            self._learn_lags(counted)
        self.maturity.review(windows, delay_stated=self._draft.settings.label_delay is not None)
        due = set(self.maturity.due(windows, self.last_final))
        estimates: dict[int, Estimates] = {}
        for window in (window for window in windows if window.number in due):
            if window.labelled < window.rows:
                estimates |= self._estimates([window], [window])
            for rule, counts in window.parts:
                if self._is_news(window.number, rule.rule_id, mature=True):
                    self._estimator(rule.rule_id).learn_mature(counts)
        left = [window for window in windows if window.number not in due]
        to_write = {counted.window.number for counted in new}
        estimates |= self._estimates([w for w in left if w.number in to_write], left)
        return due, estimates

    def _learn_lags(self, counted: WindowCounts) -> None:
        number = counted.window.number
        age = self.now - number
        fade = 0.5 ** (age / _HALF_LIFE_OF_A_BACKLOG)
        by_lag = Counter({0: counted.labelled})
        for rule_id, lags in counted.lags.items():
            for lag, labels in lags.items():
                by_lag.update({lag: int(labels[0].sum()), 0: -int(labels[0].sum())})
                self._state.note_arrival(min(number + lag, self.now))
            if self._is_news(number, rule_id, mature=False):
                self._estimator(rule_id).learn_lags(Aged(counted.by_rule[rule_id], age), lags)
        if self._is_news(number, "", mature=False):
            self.maturity.note_labels({lag: labels * fade for lag, labels in by_lag.items()})
            self._state.are_late = self.maturity.lag > 0

    def _estimates(
        self, wanted: Sequence[Labelling], context: Sequence[Labelling]
    ) -> dict[int, Estimates]:
        estimates: dict[int, Estimates] = {w.number: {} for w in wanted}
        fair = bool(wanted) and look_fair([w for w in context if w.labelled][-_RECENT:])
        for rule_id in {rule.rule_id for window in wanted for rule, _ in window.parts}:
            own, others = (_under(rule_id, windows) for windows in (wanted, context))
            found = self._estimator(rule_id).estimate([*own.values()], [*others.values()], fair)
            for number, estimate in zip(own, found, strict=True):
                estimates[number][rule_id] = estimate
        return estimates

    def _test(self, counted: WindowCounts, estimates: dict[int, Estimates]) -> Turn:
        number = counted.window.number
        self.maturity.note_tested(self._labelling(counted))
        self.waiting.pop(number, None)
        self._state.waiting.pop(number, None)
        if not counted.is_open and number in self._state.incomplete:
            self._state.incomplete.remove(number)
        return Turn(counted, True, estimates.get(number, {}))

    def _hold(self, counted: WindowCounts) -> None:
        self.waiting[counted.window.number] = replace(counted, lags={})
        self._state.waiting[counted.window.number] = WaitingWindow.of(counted)

    def _labelling(self, counted: WindowCounts) -> Labelling:
        number, draft = counted.window.number, self._draft
        parts = [(draft.audit_of(rule_id).rule, own) for rule_id, own in counted.by_rule.items()]
        return Labelling(number, self.now - number, parts)

    def _estimator(self, rule_id: str) -> Estimator:
        if rule_id not in self._estimators:
            stored = self._state.estimators.get(rule_id)
            self._estimators[rule_id] = Estimator(self._draft.audit_of(rule_id), stored)
            self._estimators[rule_id].pass_windows(self._passed)
        return self._estimators[rule_id]

    def _is_news(self, number: int, rule_id: str, *, mature: bool) -> bool:
        """A recalibration makes the same windows come by again."""
        known = (number, rule_id, mature) in self._learned
        self._learned.add((number, rule_id, mature))
        return not known


def _under(rule_id: str, windows: Sequence[Labelling]) -> dict[int, Aged]:
    return {
        window.number: Aged(counts, window.age)
        for window in windows
        for rule, counts in window.parts
        if rule.rule_id == rule_id
    }
