"""The breach test: is a coverage promise or a KPI budget broken?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betaincinv

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.findings import Finding
from conformal_monitor.core.evidence.rates import TILTS, bet_on_rates, bet_on_weighted_rates
from conformal_monitor.core.evidence.wealth import Wealth, stake
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Label, find_class
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.rule import TRACKED, ClassRule, Rule
from conformal_monitor.core.ssbc import check_share
from conformal_monitor.core.table import Table

Budgets = Mapping[Any, float]

_HIGHER_IS_BETTER = ("coverage", "singleton", "purity")
_BUDGETS_SHARE = 0.25


@dataclass(frozen=True)
class Limit:
    """A floor or a ceiling for a KPI's rate: a rule's own promise, or a user's budget."""

    kpi: KPI
    bound: float
    promised: bool = False

    @property
    def floor(self) -> bool:
        return self.kpi.cells is None and self.kpi.name in _HIGHER_IS_BETTER

    @property
    def key(self) -> str:
        return f"{'promise' if self.promised else 'budget'} {self.kpi!r} {self.bound:.10g}"

    def violated_by(self, rate: float | None) -> bool:
        return rate is not None and (rate < self.bound if self.floor else rate > self.bound)

    def finding(self, onset: int, reason: str) -> Finding:
        if self.promised:
            return Finding("promise", onset, reason, self.kpi.label)
        return Finding("budget", onset, reason)

    def describe(self, count: int, total: int, when: str) -> str:
        """The observed rate against this limit, as a clause."""
        subject = self.kpi.name.replace("_", " ")
        if self.kpi.label is not None:
            subject += f" of class {self.kpi.label}"
        return (
            f"{subject} is {count / total:.1%} {when} ({count:,} of {total:,}), against "
            f"{'a promise' if self.promised else 'a budget'} of "
            f"{'at least' if self.floor else 'at most'} {self.bound * 100:.4g}%"
        )


def promises(rule: Rule) -> list[Limit]:
    """None for fixed or tracked thresholds, nor for a class that is in every set."""
    return [
        Limit(KPI("coverage", entry.label), 1 - _miss_limit(entry, rule.method), promised=True)
        for entry in rule.by_class
        if rule.method not in ("fixed", TRACKED) and entry.u > 0
    ]


def _miss_limit(entry: ClassRule, method: str) -> float:
    if entry.window is None or method == "standard":
        return entry.alpha
    # A promise about a short run of cases can hold with a long-run miss rate above alpha.
    lucky = betaincinv(entry.u, entry.n + 1 - entry.u, 1 - entry.delta)
    return max(entry.alpha, float(lucky))


def budget_limits(budgets: Budgets | None, classes: Sequence[Label]) -> list[Limit]:
    limits = []
    for name, bound in (budgets or {}).items():
        kpi = resolve_kpi(name)
        if kpi.label is not None:
            kpi = replace(kpi, label=classes[find_class(kpi.label, classes, f"Budget {kpi.key}")])
        kpi.masks(classes)  # refuses unknown regions before any window is judged
        limits.append(Limit(kpi, check_share(f"The budget for {kpi.key}", bound)))
    return list({limit.key: limit for limit in limits}.values())


class BreachTest:
    """Each limit must reach the alarm on its own money, so one never implicates another."""

    def __init__(self, rule: Rule, budgets: Budgets | None) -> None:
        self._rule, self._budget_option = rule, budgets
        promised = promises(rule)
        self._budgets = budget_limits(budgets, rule.classes)
        self.limits = promised + self._budgets
        self._promised = [rule.classes.index(limit.kpi.label) for limit in promised]
        self.ceilings = np.array([1 - x.bound if x.floor else x.bound for x in self.limits])
        shares = [(1 - _BUDGETS_SHARE) / len(promised) for _ in promised]
        shares += [_BUDGETS_SHARE / len(self._budgets) for _ in self._budgets]
        self.shares = np.array(shares) / (sum(shares) or 1)
        self.wealth = Wealth(len(self.limits), len(TILTS))
        self._head_start = np.zeros(len(self.limits), dtype=np.int64)  # steps under earlier rules

    def update(self, counts: Counts, window: int, step: int) -> None:
        stakes = self._stakes(step)
        if counts.weights is not None:
            sums, heaviest = self._weighed(counts), counts.weights.heaviest
            known = sums, heaviest, self._presumed(counts)
            bet_on_weighted_rates(self.wealth, window, stakes, self.ceilings, *known)
            return
        by_bin = counts.cells.sum(axis=2)
        cases = by_bin.sum(axis=1)[self._promised]
        events = (by_bin * ~self._rule.binning.covered).sum(axis=1)[self._promised]
        if self._budgets:
            over, totals = self._against_budgets(self._rule.table(counts))
            events, cases = np.append(events, over), np.append(cases, totals)
        bet_on_rates(self.wealth, window, stakes, self.ceilings, events, cases)

    def by_row(self) -> Floats:
        """Each limit's log wealth."""
        return self.wealth.by_row()

    def explain(self, row: int) -> Finding:
        run = self.wealth.run(row)
        return self._finding(row, run.onset, run.marked, run.cases)

    def afresh(self) -> Self:
        """The same test, with no money yet."""
        fresh = type(self)(self._rule, self._budget_option)
        fresh._head_start = self._head_start
        return fresh

    def inherit(self, earlier: "BreachTest", keys: set[str], steps: int) -> None:
        """Go on with an earlier rule's bets on some limits, from the stakes that it had left."""
        self._take(BreachTest.state(earlier), keys, steps)

    def state(self) -> Json:
        started = {"head_start": self._head_start.tolist()} if self._head_start.any() else {}
        return {"limits": [limit.key for limit in self.limits]} | started | self.wealth.state()

    def restore(self, state: Json) -> None:
        """A changed budget starts afresh, and the money on a dropped one is lost."""
        self._take(state, set(state["limits"]), 0)

    def _take(self, state: Json, keys: set[str], steps: int) -> None:
        stored = {key: row for row, key in enumerate(state["limits"]) if key in keys}
        rows = [stored.get(limit.key) for limit in self.limits]
        self.wealth.restore(state, rows)
        started = state.get("head_start", [0] * len(state["limits"]))
        self._head_start = np.array(
            [0 if r is None else started[r] + steps for r in rows], np.int64
        )

    def _stakes(self, step: int) -> Floats:
        return np.asarray(stake(step + self._head_start) * self.shares)

    def _finding(self, row: int, onset: int, marked: int, cases: int) -> Finding:
        limit = self.limits[row]
        count = cases - marked if limit.floor else marked
        return limit.finding(onset, limit.describe(count, max(cases, 1), f"since window {onset}"))

    def _presumed(self, counts: Counts) -> Floats | None:
        """If every hedge is labelled, each promise's covered cases, presuming singletons right."""
        binning, weights = self._rule.binning, counts.weighed
        if isinstance(binning, LineBinning):
            member = binning.view_membership
            alone, hedged = (member & ~member[:, ::-1]).T, member.all(axis=1)
        else:
            alone = np.eye(binning.n_classes, binning.n_views, dtype=bool)
            hedged = np.arange(binning.n_views) // binning.n_classes == 1
        is_sure = np.allclose(weights.views[0, :-1][:, hedged], counts.views[:-1, hedged])
        if counts.views[-1, hedged].any() or not is_sure:
            return None
        in_hedges = (weights.cells[0, :, :, 1:].sum(axis=2) * binning.covered).sum(axis=1)
        by_class = weights.views[:, :-1]
        wrong = ((by_class.sum(axis=1, keepdims=True) - by_class) * alone).sum(axis=2)
        rows = alone @ counts.views.sum(axis=0) + in_hedges
        return np.array([rows, *np.maximum(wrong, 0)]).T[self._promised]

    def _weighed(self, counts: Counts) -> Floats:
        table = self._rule.table(counts)
        sums = [table.weighed(x.kpi)[:, :: -1 if x.floor else 1] for x in self.limits]
        return np.array(sums).reshape(-1, 2, 2)

    def _against_budgets(self, table: Table) -> tuple[list[int], list[int]]:
        counted = [(limit.floor, *table.count(limit.kpi)) for limit in self._budgets]
        return [n - k if floor else k for floor, k, n in counted], [n for *_, n in counted]
