"""What a budget for labels buys: the time to a breach, found by playing the weighted bets."""

import math
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.evidence.breach import BreachTest
from conformal_monitor.core.evidence.rates import TILTS, bet_on_rates, bet_on_weighted_rates
from conformal_monitor.core.evidence.wealth import Wealth, stake
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Floats
from conformal_monitor.core.monitor import BREACH_SHARE
from conformal_monitor.core.picking import label_chances
from conformal_monitor.core.rule import Rule
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.windows import Length

_RUNS = 101
_MOST_WINDOWS = 365
_MOST_ROWS = 20_000
_SHARES = (0.05, 0.1, 0.25, 0.5)
_MISS_FACTOR = 2  # the loss that is planned for, as a multiple of the promised share of misses
_DAY = timedelta(days=1)


def plan_labelling(rule: Rule, sample: Sample, settings: Settings, window_rows: int) -> Json | None:
    """For the class that is slowest to show a loss. A planning aid, for independent rows."""
    test = BreachTest(rule, settings.budgets)
    promised = {limit.kpi.label: row for row, limit in enumerate(test.limits) if limit.promised}
    entries = [e for e in rule.by_class if e.label in promised and e.alpha * _MISS_FACTOR < 1]
    if not entries:
        return None
    entry, (window_rows, days) = (
        min(entries, key=lambda e: e.n * e.alpha),
        _window(sample, settings, window_rows),
    )
    sample = sample.take(np.arange(len(sample))[:: 1 + len(sample) // _MOST_ROWS])
    position, member = rule.classes.index(entry.label), rule.binning.membership(sample.values)
    own = sample.codes == position
    missed, miss_rate = ~member[own, position], entry.alpha * _MISS_FACTOR
    if missed.all() or not missed.any():
        return None
    # Each of the class's rows stands for so many cases a window, once its misses have risen.
    cases = np.where(missed, miss_rate / missed.sum(), (1 - miss_rate) / (~missed).sum())
    cases = cases * window_rows * own.mean()
    row, deferred = promised[entry.label], float((member.sum(axis=1) != 1).mean())
    bet = float(test.ceilings[row]), float(test.shares[row]), settings.false_alarm * BREACH_SHARE

    def delay(chances: Floats) -> int | None:
        rng = np.random.default_rng(settings.seed)
        is_sure = bool((chances[member.sum(axis=1) > 1] == 1).all())
        return _median_delay(rng, cases, missed, chances[own], 1 / chances.min(), *bet, is_sure)

    budgets = []
    for labels in _budgets(settings.label_budget, window_rows):
        share = labels / window_rows
        all_deferred = share > 1.2 * deferred
        picked = delay(label_chances(rule, sample.values, share, all_deferred))
        at_random = _median_delay(
            np.random.default_rng(settings.seed),
            cases * share,
            missed,
            np.ones(len(cases)),
            1,
            *bet,
        )
        budgets.append(
            {"labels": labels, "all_deferred": all_deferred, "picked": picked, "random": at_random}
        )
    return {
        "class": entry.label,
        "coverage": round(1 - miss_rate, 10),
        "window_rows": window_rows,
        "window_days": days,
        "every_label": delay(np.ones(len(sample))),
        "budgets": budgets,
    }


def _budgets(given: Sequence[int] | None, window_rows: int) -> list[int]:
    wanted = given or [round(share * window_rows) for share in _SHARES]
    return sorted({labels for labels in wanted if 0 < labels < window_rows})


def _window(sample: Sample, settings: Settings, window_rows: int) -> tuple[int, float | None]:
    """A window's rows, and its days if the rows have times."""
    if not isinstance(sample.span, timedelta) or sample.groups is None:
        return window_rows, None
    rows_a_day = len(sample) / (np.ptp(sample.groups) + 1) * (_DAY / sample.span)
    if settings.rows:
        return window_rows, float(window_rows / rows_a_day)
    days = Length.parse(settings.every or "1d").seconds / _DAY.total_seconds()
    return max(round(rows_a_day * days), 1), days


def _median_delay(
    rng: np.random.Generator,
    cases: Floats,
    missed: Bools,
    chances: Floats,
    heaviest: float,
    ceiling: float,
    share: float,
    level: float,
    hedges_labelled: bool = False,
) -> int | None:
    # Rows of nearly the same chance are drawn together.
    _, kind = np.unique(2 * np.round(4 * np.log(chances)) + missed, return_inverse=True)
    labels = np.bincount(kind, cases * chances)
    weights, is_miss = np.bincount(kind, cases) / labels, np.bincount(kind, missed) > 0
    terms = np.array([weights, weights**2])[:, None] * np.array([is_miss, ~is_miss])
    wealth, found = Wealth(_RUNS, len(TILTS)), np.zeros(_RUNS, bool)
    ceilings = np.full(_RUNS, ceiling)
    for window in range(1, _MOST_WINDOWS + 1):
        sums = np.einsum("rk,psk->rps", rng.poisson(labels, (_RUNS, len(labels))), terms)
        stakes = np.full(_RUNS, share * stake(window - 1))
        if heaviest > 1:
            presumed = np.zeros((_RUNS, 3))
            presumed[:, 0] = rng.poisson(cases[~missed].sum(), _RUNS)
            known = sums, heaviest, presumed if hedges_labelled else None
            bet_on_weighted_rates(wealth, window, stakes, ceilings, *known)
        else:
            counts = np.rint(sums[:, 0]).astype(np.int64)
            bet_on_rates(wealth, window, stakes, ceilings, counts[:, 0], counts.sum(axis=1))
        found |= wealth.by_row() >= -math.log(level)
        if found.mean() > 0.5:
            return window
    return None
