"""The steps of the proof, each checked alone."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from conformal_monitor.core.evidence import pivot
from conformal_monitor.core.evidence.directions import SCORE_DIRECTIONS, Bets
from conformal_monitor.core.evidence.drift import log_factors
from conformal_monitor.core.evidence.rates import TILTS, bet_on_rates
from conformal_monitor.core.evidence.wealth import Wealth, evidence, stake

TRUE_SHARES = [0.6, 0.05, 0.35]
CHOSEN_SHARES = np.array([0.2, 0.5, 0.3])


def splits(rows, bins):
    return [c for c in itertools.product(range(rows + 1), repeat=bins) if sum(c) == rows]


@pytest.mark.parametrize("pooled", [0, 4])
@pytest.mark.parametrize("way", ["by row", "by bin"])
def test_pivotal_counts_of_two_windows_are_independent_multinomials(rng, monkeypatch, way, pooled):
    monkeypatch.setattr(pivot, "_ALWAYS_BY_ROW", 100 if way == "by row" else 0)
    monkeypatch.setattr(pivot, "_NEVER_BY_ROW", 0)
    streams = 3_000
    shares = np.tile(CHOSEN_SHARES, (streams, 1))
    pool, first, second = (rng.multinomial(n, TRUE_SHARES, streams) for n in (pooled, 2, 2))
    pairs = np.hstack(
        [
            pivot.pivotal_counts(pool, first, shares, rng),
            pivot.pivotal_counts(pool + first, second, shares, rng),
        ]
    )
    law = stats.multinomial(2, CHOSEN_SHARES)
    cells = list(itertools.product(splits(2, 3), repeat=2))
    seen = [(pairs == a + b).all(axis=1).sum() for a, b in cells]
    assert (
        stats.chisquare(seen, [streams * law.pmf(a) * law.pmf(b) for a, b in cells]).pvalue > 1e-3
    )


def test_pivotal_counts_of_windows_far_larger_than_the_pool_have_the_right_law(rng):
    streams, rows = 300, 2_000_000
    pool, window = (rng.multinomial(n, TRUE_SHARES, streams) for n in (200, rows))
    counts = pivot.pivotal_counts(pool, window, np.tile(CHOSEN_SHARES, (streams, 1)), rng)
    assert (counts.sum(axis=1) == rows).all()
    for column, share in zip(counts.T, CHOSEN_SHARES, strict=True):
        assert stats.kstest(stats.binom.cdf(column, rows, share), "uniform").pvalue > 1e-3


def test_the_quantile_map_agrees_with_scipy(rng):
    for rows, pooled in itertools.product((1, 40, 30_000), (0, 25, 2_000_000)):
        pool, window = (rng.multinomial(n, [0.6, 0.01, 0.39]) for n in (pooled, rows))
        both, tie_breaks = pool + window, rng.random(3)
        levels, _ = pivot._hypergeometric_levels(window, both, tie_breaks)
        law = stats.hypergeom(both.sum(), both[0], rows)
        expected = law.cdf(window[0] - 1) + tie_breaks[0] * law.pmf(window[0])
        assert levels[0] == pytest.approx(expected, abs=1e-7)
        for share, level in itertools.product((0.001, 0.5, 0.97), (1e-9, levels[0], 1 - 1e-9)):
            assert pivot._binomial_quantile(rows, share, level, 0) == stats.binom.ppf(
                level, rows, share
            )


@pytest.mark.parametrize("cases", [(3, 2), (4, 0), (0, 0)])
@pytest.mark.parametrize("calibration", [[[30, 5, 1], [2, 9, 0]], [[0, 500, 0], [0, 0, 0]]])
def test_every_drift_bet_has_mean_exactly_one(cases, calibration):
    bets = Bets.on(np.array(calibration), SCORE_DIRECTIONS)
    mean = 0
    for window in itertools.product(*(splits(n, 3) for n in cases)):
        chance = math.prod(map(stats.multinomial.pmf, window, cases, bets.shares))
        mean += chance * np.exp(log_factors(bets, np.array(window), np.array([40, 7])))
    assert mean == pytest.approx(1, abs=1e-9)
    assert bets.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(("rate", "fair"), [(0.1, True), (0.06, False)])
def test_every_breach_bet_is_fair_at_the_limit_and_loses_below_it(rate, fair):
    misses = np.arange(13)
    wealth, ones = Wealth(13, len(TILTS)), np.ones(13)
    bet_on_rates(wealth, 1, ones * len(TILTS), ones * 0.1, misses, np.full(13, 12))
    means = stats.binom.pmf(misses, 12, rate) @ np.exp(wealth.log_wealth)
    assert means == pytest.approx(1, abs=1e-5) if fair else (means < 0.9).all()


def test_all_stakes_together_stay_within_one_unit():
    assert 0.999 < sum(map(stake, range(100_000))) < 1


@pytest.mark.parametrize("step", [0, 7, 5_000])
def test_the_shown_evidence_reaches_the_alarm_just_when_the_wealth_does(step):
    assert evidence(math.log(25), step, 0.04) == pytest.approx(math.log10(25))
    assert evidence(-math.inf, step, 0.04) <= 0
