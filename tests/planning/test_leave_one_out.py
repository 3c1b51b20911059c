import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample, make_requests
from tests.planning.samples import tied_samples
from tests.support import draw

wishes = st.fixed_dictionaries(
    {
        "alpha": st.sampled_from([0.3, 0.4, 0.55]),
        "delta": st.sampled_from([0.2, 0.45]),
        "window": st.sampled_from([None, 20]),
        "method": st.sampled_from(["ssbc", "standard", "dkwm"]),
    }
)


def refits(values, y, own_scores, wish):
    """For each row, the rule calibrated on the others, and the others."""
    sample = Sample.of(values, y, own_scores=own_scores)
    requests = make_requests(sample.classes, **wish)
    for row in range(len(y)):
        others = np.delete(np.arange(len(y)), row)
        yield sample.take(others).calibrate(requests), [row], others


@given(tied_samples(), wishes)
def test_the_pooled_table_equals_a_naive_refit_with_ties(sample, wish):
    values, y, own_scores = sample
    naive = sum(
        rule.audit(values[row], y[row]).table.counts for rule, row, _ in refits(*sample, wish)
    )
    pooled = cm.leave_one_out(values, y, own_scores=own_scores, **wish)
    assert np.array_equal(pooled.table.counts, naive)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_variance_ratio_equals_a_naive_refit(n_classes):
    rng = np.random.default_rng(n_classes)
    y = np.arange(70) % n_classes
    scores = (rng.normal(size=(70, n_classes)) - np.eye(n_classes)[y]).round(1)
    wish = {"alpha": 0.3, "delta": 0.2}
    pooled = cm.leave_one_out(scores, y, own_scores=True, **wish)
    tables = [
        [judge.audit(scores[others], y[others]).table for judge in (rule, pooled.rule)]
        for rule, _, others in refits(scores, y, True, wish)
    ]
    for kpi in ("singleton", "wrong_singleton", "coverage", "purity", "deferral:1"):
        refitted, fixed = np.var([[t.rate(kpi) for t in pair] for pair in tables], axis=0)
        assert pooled.variance_ratio(kpi, refit=True) == pytest.approx(refitted / fixed)
    left_out = [rule.audit(scores[row], y[row]) for rule, row, _ in refits(scores, y, True, wish)]
    in_sample = pooled.rule.audit(scores, y).rate("coverage")
    assert pooled.variance_ratio("coverage") == pytest.approx(
        np.var([audit.rate("coverage") for audit in left_out]) / (in_sample * (1 - in_sample))
    )


def test_the_rule_is_the_one_calibrated_on_all_rows_and_envelopes_are_proxies():
    proba, y = draw(np.random.default_rng(0), 400)
    pooled = cm.leave_one_out(proba, y, window=100)
    assert pooled.rule == cm.calibrate(proba, y, window=100)
    assert pooled.envelope("deferral", 200).proxy
    assert "planning aid" in repr(pooled)
    stored = cm.Audit.from_dict(pooled.to_dict(), pooled.rule)
    assert stored.proxy
    assert stored.table == pooled.table


def test_inflation_widens_envelopes_and_leaves_rates_alone():
    proba, y = draw(np.random.default_rng(1), 500, share=0.1)
    plain, wide = (cm.leave_one_out(proba, y, inflation=i) for i in (1, 3))
    assert wide.table == plain.table
    assert wide.envelope("singleton", 500).low < plain.envelope("singleton", 500).low
    assert wide.envelope("singleton", 500).high > plain.envelope("singleton", 500).high
    suggested = cm.leave_one_out(proba, y, inflation="suggested")
    assert suggested.inflation == plain.suggested_inflation >= plain.variance_ratio("coverage") > 1


@pytest.mark.parametrize("inflation", [0.5, float("nan"), float("inf"), "auto", None])
def test_an_inflation_that_would_narrow_envelopes_is_refused(inflation):
    with pytest.raises(cm.InputError, match="inflation must be 1 or more"):
        cm.leave_one_out(*draw(np.random.default_rng(2), 200), inflation=inflation)


def test_the_hoeffding_guard_follows_its_bound_and_can_allow_for_the_sample():
    pooled = cm.leave_one_out(*draw(np.random.default_rng(3), 500))
    centre = 1000 * pooled.rate("singleton")
    guard = pooled.hoeffding("singleton", 1000)
    assert (guard.low, guard.high) == (centre - 42, centre + 42)  # sqrt(1000 ln(40) / 2) = 42.9
    both = pooled.hoeffding("singleton", 1000, two_sample=True)
    envelope = pooled.envelope("singleton", 1000)
    assert both.low < envelope.low < envelope.high < both.high


def test_a_class_with_no_row_to_spare_is_named():
    proba, y = np.random.default_rng(4).random(122), np.repeat(["ok", "rare"], [100, 22])
    with pytest.raises(cm.InfeasibleError, match="'rare' has 22 rows") as raised:
        cm.leave_one_out(proba, y)
    assert raised.value.rows_needed == 23
    assert cm.leave_one_out(proba, y, always_include=["rare"]).rate("coverage", "rare") == 1
