import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import conformal_monitor as cm
from conformal_monitor.core.intervals import beta_binomial_envelope, clopper_pearson
from tests.support import draw

counts = st.integers(1, 400).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n)))


@given(counts, st.sampled_from([0.8, 0.95, 0.999]))
def test_clopper_pearson_equals_scipy_s(seen, level):
    interval = clopper_pearson(*seen, level)
    expected = stats.binomtest(*seen).proportion_ci(level)
    assert (interval.low, interval.high) == pytest.approx(tuple(expected), abs=1e-9)


@given(counts, st.integers(1, 300), st.sampled_from([1, 0.5]))
def test_each_tail_of_an_envelope_is_as_large_as_its_share_allows(seen, m, offset):
    envelope = beta_binomial_envelope(*seen, m, offset=offset)
    mass = stats.betabinom.pmf(np.arange(m + 1), m, seen[0] + offset, seen[1] - seen[0] + offset)
    assert mass[: envelope.low].sum() - 1e-9 <= 0.025 <= mass[: envelope.low + 1].sum() + 1e-9
    assert mass[envelope.high + 1 :].sum() - 1e-9 <= 0.025 <= mass[envelope.high :].sum() + 1e-9


def test_the_paper_s_envelope():
    envelope = beta_binomial_envelope(946, 1453, 1453)
    assert (round(envelope.low / 1453, 3), round(envelope.high / 1453, 3)) == (0.616, 0.685)


def test_a_huge_window_keeps_the_audit_s_uncertainty():
    m = 100_000_000
    envelope = beta_binomial_envelope(20, 200, m)
    expected = stats.beta.ppf([0.025, 0.975], 21, 181)
    assert (envelope.low / m, envelope.high / m) == pytest.approx(tuple(expected), abs=1e-5)


def test_envelopes_hold_future_windows_at_their_level():
    rng = np.random.default_rng(3)
    rule = cm.calibrate(*draw(rng, 400), alpha=0.03)
    inside = [
        rule.audit(*draw(rng, 600)).table.count("deferral")[0]
        in rule.audit(*draw(rng, 200)).envelope("deferral", m=600, level=0.9)
        for _ in range(600)
    ]
    assert 0.86 < np.mean(inside) < 0.95
