"""The breach test with whole windows as the unit."""

from typing import Self

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.breach import BreachTest, Budgets
from conformal_monitor.core.evidence.findings import Finding
from conformal_monitor.core.evidence.rates import bet_on_window_rates
from conformal_monitor.core.evidence.series import Reading, Scale, Series
from conformal_monitor.core.evidence.wealth import decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats
from conformal_monitor.core.unit import Reference


class WindowBreachTest(BreachTest):
    """Two tests for each limit, with half of its level each.

    A bet on each window's rate is exact, and slow. The latest run of windows is also held against
    the limit, in the light of how much windows vary, which is quick, and approximate.
    """

    def __init__(self, reference: Reference, budgets: Budgets | None) -> None:
        super().__init__(reference.audit.rule, budgets)
        self._reference = reference
        self._series = Series.after(reference, Scale.of_rates(self.ceilings), self._read)
        # The log wealth of each limit's leading run, and its length.
        self._runs = np.array([[-1e30], [0]]).repeat(len(self.limits), axis=1)

    def update(self, counts: Counts, window: int, step: int) -> None:
        if not self.limits:
            return
        rates, cases = reading = self._read(counts)
        stakes, usual = self._stakes(step) / 2, self._series.usual_cases()
        a_day = max(self._reference.per_day, 1)
        bet_on_window_rates(self.wealth, window, stakes, self.ceilings, rates, cases, usual, a_day)
        self._series.add(reading, window)
        runs = self._series.runs(self.ceilings)
        self._runs = np.array([np.log(stakes / runs.chance), runs.length])

    def by_row(self) -> Floats:
        return np.asarray(np.maximum(super().by_row(), self._runs[0]))

    def explain(self, row: int) -> Finding:
        length = int(self._runs[1, row])
        if self._runs[0, row] <= self.wealth.by_row()[row]:
            onset = self.wealth.run(row).onset
            if onset not in self._series.windows:
                return super().explain(row)
            length = int((self._series.windows >= onset).sum())
        return self._finding_over(row, length)

    def since(self, onset: int, level: float) -> list[tuple[str, Finding]]:
        """The limits that the windows since a known change break, at one look's ``level``."""
        length = int((self._series.windows >= onset).sum())
        if not self.limits or not length:
            return []
        lengths = np.minimum(length, self._series.ages)
        chances = self._series.runs(self.ceilings, lengths).chance
        broken = np.flatnonzero(chances <= level * self.shares)
        return [(self.limits[r].key, self._finding_over(int(r), int(lengths[r]))) for r in broken]

    def afresh(self) -> Self:
        fresh = type(self)(self._reference, self._budget_option)
        fresh._head_start = self._head_start
        if self.limits:
            fresh._series.learn_from(self._series)
        return fresh

    def inherit(self, earlier: BreachTest, keys: set[str], steps: int) -> None:
        super().inherit(earlier, keys, steps)
        assert isinstance(earlier, WindowBreachTest)
        if self.limits and earlier.limits:
            there = {(x.promised, x.kpi): row for row, x in enumerate(earlier.limits)}
            alike = [(row, there.get((x.promised, x.kpi))) for row, x in enumerate(self.limits)]
            pairs = np.array([pair for pair in alike if pair[1] is not None], np.int64)
            self._series.learn_from(earlier._series, pairs.reshape(-1, 2).T)
            self._continue(earlier._series, earlier._runs, [x.key for x in earlier.limits], keys)

    def state(self) -> Json:
        return super().state() | {"series": self._series.state(), "runs": encode(self._runs, "<f8")}

    def restore(self, state: Json) -> None:
        super().restore(state)
        keys = state["limits"]
        if keys:
            stored = Series(Scale.of_rates(np.zeros(len(keys))), 1)
            stored.restore(state["series"])
            self._continue(stored, decode(state["runs"], "<f8").reshape(2, -1), keys, set(keys))

    def _continue(self, series: Series, runs: Floats, keys: list[str], kept: set[str]) -> None:
        rows = [(row, keys.index(x.key)) for row, x in enumerate(self.limits) if x.key in kept]
        pairs = np.array(rows, np.int64).reshape(-1, 2).T
        self._series.continue_from(series, pairs)
        self._runs[:, pairs[0]] = runs[:, pairs[1]]

    def _read(self, counts: Counts) -> Reading:
        table = self._rule.table(counts)
        counted = np.array([table.count(x.kpi) for x in self.limits], dtype=float).reshape(-1, 2)
        count, cases = counted.T
        events = np.where([limit.floor for limit in self.limits], cases - count, count)
        return Reading(events / np.maximum(cases, 1), cases)

    def _finding_over(self, row: int, length: int) -> Finding:
        length = self._series.since_onset(row, length, self.ceilings[row])
        marked, cases = map(round, self._series.sums(row, length))
        return self._finding(row, self._series.onset(length), marked, cases)
