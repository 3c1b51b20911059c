"""How long a loss of coverage takes to become a breach, found by playing the monitor's bets."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.evidence.breach import BreachTest, Budgets
from conformal_monitor.core.evidence.rates import TILTS, bet_on_rates, bet_on_window_rates
from conformal_monitor.core.evidence.series import Reading, Scale, Series
from conformal_monitor.core.evidence.wealth import Wealth, stake
from conformal_monitor.core.inputs import Floats, Label, find_class
from conformal_monitor.core.monitor import BREACH_SHARE
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.ssbc import check_count, check_share

_RUNS = 500
_MOST_WINDOWS = 1_000
_RUNS_BY_WINDOW, _MOST_WINDOWS_BY_WINDOW, _EARLIER_WINDOWS = 40, 100, 28
# The default losses, as multiples of the promised share of misses.
_MISS_FACTORS = (1.1, 1.25, 1.5, 2, 3)


def detection_delay(
    rule: Rule,
    label: Label,
    cases: int,
    coverage: float | Iterable[float] | None = None,
    *,
    false_alarm: float = 0.05,
    budgets: Budgets | None = None,
    after: int = 0,
    seed: int = 0,
) -> pd.DataFrame:
    """The windows that it takes to report a ``breach`` once a class's coverage has fallen.

    A planning aid, from 500 simulated runs in which the drift test stays silent. That is the
    slow case: a sudden change shows as ``drift`` sooner, which also lowers the bar for a breach.
    ``false_alarm`` and ``budgets`` are as for :class:`Monitor`.

    Parameters
    ----------
    cases
        Labelled cases of the class in each window.
    coverage
        The true coverage after the loss: one value or several.
    after
        The windows that pass before the loss. A late loss takes a little longer to detect.

    Returns
    -------
    A row for each ``coverage``. Half of the runs have alarmed within ``median`` windows, and nine
    in ten within ``p90``; infinity means over 1,000. Only a coverage below ``detectable_below``
    is sure to be found in the end, and ``detectable`` says whether this one is.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> delay = cm.detection_delay(cm.calibrate(p, y), label=1, cases=60, coverage=0.8)
    >>> float(delay["median"].iloc[0])
    4.0
    """
    if not isinstance(rule, Rule):
        raise InputError(f"detection_delay needs a rule, not a {type(rule).__name__}.")
    label = rule.classes[find_class(label, rule.classes, "label")]
    test = BreachTest(rule, budgets)
    rows = [at for at, x in enumerate(test.limits) if x.promised and x.kpi.label == label]
    if not rows:
        raise InputError(f"Class {label!r} has no promise that could be breached. Name another.")
    ceiling, share = test.ceilings[rows[0]], test.shares[rows[0]]
    if coverage is None:
        coverage = [round(1 - ceiling * f, 10) for f in _MISS_FACTORS if ceiling * f < 1]
    given = coverage if isinstance(coverage, Iterable) else [coverage]
    covered = np.array([check_share("coverage", value) for value in given])
    cases, after = check_count("cases", cases, least=1), check_count("after", after, least=0)
    log_alarm = -math.log(check_share("false_alarm", false_alarm) * BREACH_SHARE)
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    delays = [_delays(rng, 1 - c, cases, ceiling, share, log_alarm, after) for c in covered]
    # Below this share of misses, every bet loses money in the long run.
    tolerated = (np.log1p(ceiling * np.expm1(TILTS)) / TILTS).min()
    return pd.DataFrame(
        {
            "coverage": covered,
            "median": [runs[_RUNS // 2 - 1] for runs in delays],
            "p90": [runs[_RUNS * 9 // 10 - 1] for runs in delays],
            "detectable": 1 - covered > tolerated,
            "detectable_below": 1 - tolerated,
        }
    )


def delays_by_window(
    by_row: pd.DataFrame, rule: Rule, label: Label, cases: int, luck: float, false_alarm: float
) -> pd.DataFrame:
    """The same table with whole windows as the unit, whose cases have the correlation ``luck``.

    The drift test is not played, and once that has fired a breach comes sooner.
    """
    test, rng = BreachTest(rule, None), np.random.default_rng(0)
    row = next(at for at, limit in enumerate(test.limits) if limit.kpi.label == label)
    misses = np.repeat(1 - by_row["coverage"].to_numpy(), _RUNS_BY_WINDOW)
    ceilings, sizes = np.full(len(misses), test.ceilings[row]), np.full(len(misses), float(cases))
    series, waits = Series(Scale.of_rates(ceilings), 1), np.full(len(misses), np.inf)
    steadiness, wealth = 1 / max(luck, 1e-9) - 1, Wealth(len(misses), len(TILTS))
    for window in range(-_EARLIER_WINDOWS + 1, _MOST_WINDOWS_BY_WINDOW + 1):
        usual = misses if window > 0 else ceilings
        rates = rng.binomial(cases, rng.beta(usual * steadiness, (1 - usual) * steadiness)) / cases
        series.add(Reading(rates, sizes), max(window, 0))
        if window > 0:
            stakes = np.full(len(misses), test.shares[row] * stake(window - 1) / 2)
            bet_on_window_rates(wealth, window, stakes, ceilings, rates, sizes, sizes)
            most = np.maximum(stakes / series.runs(ceilings).chance, np.exp(wealth.by_row()))
            waits[(most * false_alarm * BREACH_SHARE >= 1) & (waits > window)] = window
    ordered = np.sort(waits.reshape(-1, _RUNS_BY_WINDOW))
    half, nearly_all = (ordered[:, _RUNS_BY_WINDOW * tenths // 10 - 1] for tenths in (5, 9))
    return by_row.assign(median=half, p90=nearly_all)


def _delays(
    rng: np.random.Generator,
    miss: float,
    cases: int,
    ceiling: float,
    share: float,
    log_alarm: float,
    after: int,
) -> Floats:
    """Each run's first alarm in rising order, as far as the ninth decile."""
    wealth, delays = Wealth(_RUNS, len(TILTS)), np.full(_RUNS, math.inf)
    shares, ceilings, sizes = np.full(_RUNS, share), np.full(_RUNS, ceiling), np.full(_RUNS, cases)
    for window in range(1, _MOST_WINDOWS + 1):
        stakes = shares * stake(after + window - 1)
        bet_on_rates(wealth, window, stakes, ceilings, rng.binomial(sizes, miss), sizes)
        delays[np.isinf(delays) & (wealth.by_row() >= log_alarm)] = window
        if np.isinf(delays).sum() <= _RUNS // 10:
            break
    return np.sort(delays)
