"""Estimates for rows without any label, on models whose true chances are known."""

import numpy as np
import pytest
from scipy.special import expit, logit

import conformal_monitor as cm
from conformal_monitor.core.estimate import Aged, Estimator
from conformal_monitor.core.inputs import UNLABELLED

ROWS = 2_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def from_inputs(rng, rows, centre=-1.0, spread=2.0):
    """However the inputs move, a score means what it meant. The model is too sure of itself."""
    log_odds = rng.normal(centre, spread, rows)
    return expit(1.5 * log_odds), (rng.random(rows) < expit(log_odds)).astype(int)


def with_mix(rng, rows, factor):
    p, y = from_inputs(rng, 20 * rows)
    weights = np.where(y, factor, 1.0)
    chosen = rng.choice(len(y), rows, p=weights / weights.sum())
    return p[chosen], y[chosen]


def errors(rng, windows):
    """Of the estimated accuracy, and the share of windows inside its range."""
    rule = cm.calibrate(*from_inputs(rng, 4_000))
    estimator, found, inside = Estimator(rule.audit(*from_inputs(rng, 4_000))), [], []
    for p, y in windows:
        counts = rule.binning.count_with_standings(rule.checked(p), np.full(len(p), UNLABELLED))
        [estimate] = estimator.estimate([Aged(counts, 0)])
        accuracy = (rule.predict(p)["prediction"] == y).mean()
        low, high = estimate.ranges["accuracy"]
        found.append(estimate.accuracy - accuracy)
        inside.append(low <= accuracy <= high)
    return np.array(found), np.mean(inside)


def test_the_range_holds_an_unchanged_window(rng):
    found, inside = errors(rng, [from_inputs(rng, ROWS) for _ in range(100)])
    assert abs(found.mean()) < 0.01
    assert inside >= 0.88


@pytest.mark.parametrize("factor", [0.25, 4])
def test_a_new_class_mix_is_allowed_for(rng, factor):
    found, inside = errors(rng, [with_mix(rng, ROWS, factor) for _ in range(20)])
    assert inside >= 0.85
    assert abs(found.mean()) < 0.015


def test_new_inputs_are_not_taken_for_a_new_class_mix(rng):
    found, _ = errors(rng, [from_inputs(rng, 500, centre=0) for _ in range(40)])
    assert abs(found.mean()) < 0.03


def test_the_range_allows_for_new_inputs_that_mimic_a_new_class_mix(rng):
    mimics = [with_mix(rng, ROWS, 4)[0] for _ in range(20)]
    windows = [(p, (rng.random(ROWS) < expit(logit(p) / 1.5)).astype(int)) for p in mimics]
    found, inside = errors(rng, windows)
    assert abs(found.mean()) > 0.03
    assert inside >= 0.85
