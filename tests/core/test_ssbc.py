import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import conformal_monitor as cm
from conformal_monitor.core.ssbc import Request

SIZES = (50, 75, 100, 150, 200, 250, 300, 500)


@pytest.mark.parametrize(
    ("request_", "ranks"),
    [
        (Request(window=100), [2, 4, 6, 9, 13, 16, 20, 34]),
        (Request(window=100, strict=True), [2, 3, 5, 8, 11, 14, 17, 30]),
        (Request(), [2, 4, 6, 10, 15, 19, 23, 41]),
        (Request(method="standard"), [5, 7, 10, 15, 20, 25, 30, 50]),
        (Request(method="dkwm"), [1, 1, 1, 1, 2, 5, 8, 22]),
    ],
)
def test_ranks_at_one_tenth(request_, ranks):
    assert [request_.solve(n).u for n in SIZES] == ranks


# The Beta and BetaBinom columns of the violation table in Zwart (2026), for windows of 100.
PAPER = {
    "standard": (
        [0.4312, 0.3673, 0.4513, 0.4602, 0.4655, 0.4692, 0.4719, 0.4782],
        [0.3964, 0.3464, 0.4071, 0.4107, 0.4124, 0.4134, 0.4141, 0.4153],
    ),
    "ssbc": (
        [0.0338, 0.0504, 0.0576, 0.0307, 0.0320, 0.0175, 0.0171, 0.0049],
        [0.0472, 0.0768, 0.0956, 0.0801, 0.0980, 0.0858, 0.0971, 0.0955],
    ),
    "dkwm": (
        [0.0052, 0.0004, 0, 0, 0, 0, 0, 0],
        [0.0095, 0.0017, 0.0004, 0, 0, 0.0003, 0.0009, 0.0096],
    ),
}


@pytest.mark.parametrize("method", PAPER)
def test_violation_rates_match_the_paper(method):
    finite = Request(window=100, method=method)
    chosen = [(n, finite.solve(n).u) for n in SIZES]
    long_run = [round(Request().violation(n, u), 4) for n, u in chosen]
    in_window = [round(finite.violation(n, u), 4) for n, u in chosen]
    assert (long_run, in_window) == PAPER[method]


def exact_confidence(n, u, alpha, window, strict):
    """Straight from the definitions, in fractions."""
    if window is None:
        return sum(math.comb(n, j) * alpha**j * (1 - alpha) ** (n - j) for j in range(u, n + 1))
    wanted = (1 - alpha) * window
    least = math.floor(wanted) + 1 if strict else math.ceil(wanted)
    k = n + 1 - u
    ways = sum(
        math.comb(x + k - 1, x) * math.comb(window - x + u - 1, window - x)
        for x in range(least, window + 1)
    )
    return Fraction(ways, math.comb(n + window, window))


percent = st.integers(1, 60).map(lambda p: Fraction(p, 100))


@given(st.integers(1, 70), percent, percent, st.none() | st.integers(1, 100), st.booleans())
def test_ssbc_equals_brute_force(n, alpha, delta, window, strict):
    confidence = {u: exact_confidence(n, u, alpha, window, strict) for u in range(1, n + 1)}
    admitted = [u for u, chance in confidence.items() if chance >= 1 - delta]
    if not admitted:
        with pytest.raises(cm.InfeasibleError):
            cm.ssbc(n, float(alpha), float(delta), window, strict=strict)
        return
    point = cm.ssbc(n, float(alpha), float(delta), window, strict=strict)
    assert (point.u, point.k) == (max(admitted), n + 1 - max(admitted))
    assert point.confidence == pytest.approx(float(confidence[point.u]), abs=1e-12)


@pytest.mark.parametrize(
    ("n", "alpha", "delta", "window", "u"),
    [(2, 0.5, 0.25, None, 1), (9, 0.1, 0.1, 1, 1), (99, 0.2, 0.1, 1, 10), (3, 0.5, 0.5, None, 2)],
)
def test_a_confidence_of_exactly_one_minus_delta_is_enough(n, alpha, delta, window, u):
    assert cm.ssbc(n, alpha, delta, window).u == u


def test_the_covered_count_is_not_raised_by_float_error():
    point = cm.ssbc(200, alpha=0.45, delta=0.1, window=100)
    exact = exact_confidence(200, point.u, Fraction(45, 100), 100, strict=False)
    assert point.confidence == pytest.approx(float(exact), abs=1e-12)


def test_a_million_rows_agree_with_scipy():
    n, window = 1_000_000, 5_000
    point = cm.ssbc(n, window=window)
    here, bolder = (stats.betabinom.sf(4_499, window, n + 1 - u, u) for u in (point.u, point.u + 1))
    assert here >= 0.9 > bolder


def test_twenty_one_rows_are_infeasible_and_twenty_two_suffice():
    with pytest.raises(cm.InfeasibleError, match="at least 22") as refused:
        cm.ssbc(21)
    assert refused.value.rows_needed == 22
    assert cm.ssbc(21, alpha=refused.value.nearest_alpha).u == 1
    assert cm.ssbc(22).u == 1


@pytest.mark.parametrize(
    "wrong",
    [{"alpha": 0}, {"alpha": 10}, {"delta": math.nan}, {"delta": "0.1"}, {"window": 0}, {"n": 2.5}],
)
def test_a_bad_request_names_its_argument(wrong):
    with pytest.raises(cm.InputError, match=f"^{next(iter(wrong))} must be"):
        cm.ssbc(**{"n": 100} | wrong)


def true_coverages(method, trials, window=None):
    """Both classes' scores are uniform, so a threshold equals its own true coverage."""
    rng = np.random.default_rng(11)
    y = np.repeat([0, 1], 60)
    rules = (cm.calibrate(rng.random(120), y, method=method, window=window) for _ in range(trials))
    return np.array([list(rule.thresholds.values()) for rule in rules]).ravel()


def assert_rate(happened, chance):
    assert abs(happened.mean() - chance) < 4 * math.sqrt(chance * (1 - chance) / len(happened))


def test_the_long_run_promise_holds_as_often_as_stated():
    confidence = cm.ssbc(60).confidence
    assert confidence >= 0.9
    assert_rate(true_coverages("ssbc", 600) >= 0.9, confidence)


def test_the_window_promise_holds_as_often_as_stated():
    covered = np.random.default_rng(5).binomial(40, true_coverages("ssbc", 600, window=40))
    assert_rate(covered >= 36, cm.ssbc(60, window=40).confidence)


def test_standard_conformal_falls_short_almost_half_of_the_time():
    assert_rate(true_coverages("standard", 200) < 0.9, stats.beta.cdf(0.9, 55, 6))
