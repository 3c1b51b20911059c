"""Noticing a change of class mix, which is worth a remark and never an alarm."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.rates import TILTS, bet_on_rates
from conformal_monitor.core.evidence.shares import SharesTest
from conformal_monitor.core.evidence.wealth import Wealth, stake
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints, Label
from conformal_monitor.core.unit import Reference

_LEVEL = 0.02  # once for the reference's uncertainty, once for the bets


class MixWatch:
    """Bets that a class's share has left the confidence interval of its last known value."""

    def __init__(self, classes: Sequence[Label], reference: Ints) -> None:
        # With two classes the first share only mirrors the second.
        self._first = int(len(classes) == 2)
        self._classes = classes[self._first :]
        self._step = 0
        self._wealth = Wealth(2 * len(self._classes), len(TILTS))  # each rising, then each falling
        self._refer_to([[int(n), int(reference.sum())] for n in reference[self._first :]])

    def update(self, counts: Counts, window: int) -> list[str]:
        cases = _cases(counts)
        total, own = int(cases.sum()), cases[self._first :]
        rows = 2 * len(own)
        stakes = np.full(rows, stake(self._step) / rows)
        events = np.append(own, total - own)
        bet_on_rates(self._wealth, window, stakes, self._limits, events, np.full(rows, total))
        self._step += 1
        fired = np.flatnonzero(self._wealth.by_row() >= -math.log(_LEVEL))
        return _notices([self._note(int(row)) for row in fired])

    def state(self) -> Json:
        return {"step": self._step, "reference": self._reference} | self._wealth.state()

    def restore(self, state: Json) -> None:
        self._step = state["step"]
        self._refer_to(state["reference"])
        self._wealth.restore(state)

    def _note(self, row: int) -> str:
        """Describe a change, and take the new share as the one to compare with."""
        run = self._wealth.run(row)
        falling, position = divmod(row, len(self._classes))
        count = run.cases - run.marked if falling else run.marked
        before, total = self._reference[position]
        self._refer_to(
            [*self._reference[:position], [count, run.cases], *self._reference[position + 1 :]]
        )
        self._wealth.forget(position)
        self._wealth.forget(position + len(self._classes))
        return _clause(self._classes[position], count / run.cases, run.onset, before / total)

    def _refer_to(self, reference: list[list[int]]) -> None:
        self._reference = reference
        count, total = np.array(reference).T
        events, others = np.append(count, total - count), np.append(total - count, count)
        upper = betaincinv(events + 1, np.maximum(others, 1), 1 - _LEVEL / len(events))
        self._limits = np.where(others > 0, upper, 1.0)


class WindowMixWatch:
    """The same where each window may have a mix of its own."""

    def __init__(self, reference: Reference) -> None:
        rule = reference.audit.rule
        first = int(len(rule.classes) == 2)
        self._classes, self._step = rule.classes[first:], 0
        cases = _cases(rule.calibration_counts) + 0.5
        values, weights = np.eye(len(cases))[first:], np.ones(len(self._classes))
        self.test = SharesTest(reference, _cases, values, cases / cases.sum(), weights)

    def update(self, counts: Counts, window: int) -> list[str]:
        self.test.update(self.test.read(counts), window, self._step)
        self._step += 1
        if self.test.log_wealth < -math.log(_LEVEL):
            return []
        figure, onset, share, before, _ = self.test.leader
        self.test.start_again()
        return _notices([_clause(self._classes[figure], share, onset, before)])

    def state(self) -> Json:
        return {"step": self._step} | self.test.state()

    def restore(self, state: Json) -> None:
        self._step = state["step"]
        self.test.restore(state)


def _cases(counts: Counts) -> Ints:
    """Each class's cases, had all labels been picked with the least chance."""
    weights = counts.weights
    if weights is None:
        return np.asarray(counts.views[:-1].sum(axis=1))
    return np.asarray(np.rint(weights.views[0, :-1].sum(axis=1) / weights.heaviest), np.int64)


def _clause(label: Label, share: float, onset: int, before: float) -> str:
    return (
        f"class {label} is {share:.1%} of cases since window {onset}, against {before:.1%} before"
    )


def _notices(changes: list[str]) -> list[str]:
    if not changes:
        return []
    more = f"; and {len(changes) - 3} more classes" if len(changes) > 3 else ""
    return [
        f"The class mix has changed: {'; '.join(changes[:3])}{more}. That alone is no drift "
        "and leaves each class's coverage as it was, but overall rates will move."
    ]
