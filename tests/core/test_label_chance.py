import itertools
from dataclasses import replace

import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.breach import BreachTest
from conformal_monitor.core.evidence.rates import bet_on_weighted_rates
from conformal_monitor.core.evidence.wealth import Wealth
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.core.picking import pick_labels
from conformal_monitor.core.table import Table


def draw(rng, rows, classes=2, gap=1.5):
    y = rng.integers(classes, size=rows)
    odds = np.exp(gap * (rng.normal(size=(rows, classes)) + gap * np.eye(classes)[y]))
    return odds / odds.sum(axis=1, keepdims=True), y


def sampled(rule, rng, proba, y):
    """Every deferred case is labelled, and a tenth of the others."""
    chances = np.where(rule.binning.membership(proba).sum(axis=1) == 1, 0.1, 1)
    return np.where(rng.random(len(y)) < chances, y, UNLABELLED), chances


@pytest.mark.parametrize("classes", [2, 4])
def test_rates_are_the_weighted_means_and_survive_storage(classes):
    rng = np.random.default_rng(0)
    rule = cm.calibrate(*draw(rng, 2_000, classes))
    proba, y = draw(rng, 3_000, classes)
    chances = rng.uniform(0.05, 1, len(y))
    codes = np.where(rng.random(len(y)) < chances, y, UNLABELLED)
    halves = [rule.binning.count(proba[at::2], codes[at::2], chances[at::2]) for at in (0, 1)]
    table = rule.table(Counts.from_dict((halves[0] + halves[1]).to_dict()))
    covered, own = rule.binning.membership(proba)[:, 1], codes == 1
    expected = np.average(covered[own], weights=1 / chances[own])
    assert Table.from_dict(table.to_dict()).rate("coverage", 1) == pytest.approx(expected)
    assert table.n == (codes >= 0).sum()


def test_intervals_of_sampled_labels_hold_the_true_rate():
    rng = np.random.default_rng(1)
    rule = cm.calibrate(*draw(rng, 2_000))
    truth = rule.audit(*draw(rng, 200_000)).rate("coverage", 1)
    rates, held = [], []
    for _ in range(400):
        proba, y = draw(rng, 3_000)
        table = rule.table(rule.binning.count(proba, *sampled(rule, rng, proba, y)))
        interval = table.interval("coverage", 1)
        rates.append(table.rate("coverage", 1))
        held.append(interval.low <= truth <= interval.high)
    assert np.mean(rates) == pytest.approx(truth, abs=0.005)
    assert 0.93 <= np.mean(held) <= 0.995


def test_thinned_labels_are_an_even_sample():
    rng = np.random.default_rng(2)
    rule = cm.calibrate(*draw(rng, 2_000))
    proba, y = draw(rng, 200_000)
    thinned = rule.binning.count(proba, *sampled(rule, rng, proba, y)).thinned(rng)
    expected = rule.count(proba, y).cells / 10
    assert (np.abs(thinned.cells - expected) <= 4 * np.sqrt(expected) + 1).all()


def test_picks_hold_every_deferred_case_and_spend_the_budget():
    rng = np.random.default_rng(3)
    rule = cm.calibrate(*draw(rng, 2_000))
    predictions = rule.predict(draw(rng, 5_000)[0])
    picks = pick_labels(rule, predictions, 0.4, seed=0)
    deferred = predictions["outcome"] != "singleton"
    assert picks["picked"][deferred].all()
    assert picks["label_chance"].sum() == pytest.approx(2_000, rel=0.005)
    assert picks["picked"].sum() == pytest.approx(2_000, abs=100)
    doubt = np.minimum(predictions["proba_0"], predictions["proba_1"])[~deferred]
    assert np.corrcoef(doubt, picks["label_chance"][~deferred])[0, 1] > 0.8


@pytest.mark.parametrize(
    ("budget", "message"), [(5, "all_deferred=False"), (0, "whole number"), (2.5, "whole number")]
)
def test_a_budget_that_cannot_be_met_is_refused(budget, message):
    rng = np.random.default_rng(4)
    proba, y = draw(rng, 1_000)
    with pytest.raises(cm.InputError, match=message):
        pick_labels(cm.calibrate(proba, y), proba, budget)


@pytest.mark.parametrize("gap", [1.0, 2.2], ids=["hedging", "abstaining"])
def test_a_rule_calibrated_on_sampled_labels_keeps_its_promise(gap):
    rng = np.random.default_rng(5)
    in_service = cm.calibrate(*draw(rng, 2_000, gap=gap))
    proba, y = draw(rng, 400_000, gap=gap)
    scores, coverage = np.sort(1 - proba[y == 1, 1]), []
    for _ in range(300):
        proba, y = draw(rng, 6_000, gap=gap)
        codes, chances = sampled(in_service, rng, proba, y)
        known = codes >= 0
        rule = cm.calibrate(proba[known], y[known], label_chance=chances[known])
        coverage.append(np.searchsorted(scores, rule.thresholds[1]) / len(scores))
    assert np.mean(np.array(coverage) < 0.9) <= 0.14
    assert np.median(coverage) < 0.935


@pytest.mark.parametrize("chance", [0, 1.5, np.nan, -0.1])
def test_an_impossible_chance_is_refused(chance):
    proba, y = draw(np.random.default_rng(6), 200)
    chances = np.where(np.arange(200) == 7, chance, 0.5)
    with pytest.raises(cm.InputError, match=r"label_chance is .* at position 7"):
        cm.calibrate(proba, y, label_chance=chances)


@pytest.mark.parametrize("miss_chance", [1.0, 0.1])
def test_a_weighted_bet_cannot_be_expected_to_win_at_the_limit(miss_chance):
    """Exactly, for two cases whose chances differ."""
    outcomes = []
    for chance in (0.1, 0.5):
        picked = [(miss_chance, 0, 0.1), (chance, 1, 0.9)]
        own = [(p * share, side, 1 / p) for p, side, share in picked]
        outcomes.append([*own, (1 - sum(p for p, *_ in own), 0, 0)])
    mean = 0
    for pair in itertools.product(*outcomes):
        sums, wealth = np.zeros((1, 2, 2)), Wealth(1, 4)
        for _, side, weight in pair:
            sums[0, :, side] += weight, weight**2
        bet_on_weighted_rates(wealth, 1, np.array([4.0]), np.array([0.1]), sums, 10)
        mean += pair[0][0] * pair[1][0] * np.exp(wealth.log_wealth[0])
    assert (mean <= 1 + 1e-6).all()
    assert (mean > 0.99).all()


def test_sampled_labels_are_quiet_until_coverage_falls():
    rng = np.random.default_rng(7)
    alarms, delays = 0, []
    for _ in range(20):
        rule = cm.calibrate(*draw(rng, 1_000), delta=0.01)
        monitor = cm.Monitor(rule.audit(*draw(rng, 1_000)))
        statuses = []
        for window in range(30):
            proba, y = draw(rng, 1_000, gap=1.5 if window < 20 else 0.35)
            proba = proba if window < 20 else proba**4 / (proba**4).sum(axis=1, keepdims=True)
            codes, chances = sampled(rule, rng, proba, y)
            labels = np.where(codes < 0, None, codes)
            statuses.append(monitor.update(proba, labels, label_chance=chances).status)
        alarms += statuses[19] != "ok"
        delays.append(statuses.index("breach") - 19)
    assert alarms <= 2
    assert np.median(delays) <= 4


@pytest.mark.parametrize("classes", [2, 3])
def test_presuming_singletons_right_keeps_the_bet_fair(classes):
    """Exactly, over what can become of one row of a population whose miss rates are the limits."""
    rng = np.random.default_rng(8)
    rule = cm.calibrate(*draw(rng, 1_000, classes))
    proba, y = draw(rng, 150, classes)
    chances = sampled(rule, rng, proba, y)[1]
    table, mean = rule.table(rule.count(proba, y)), 0
    test = BreachTest(rule, None)
    test.ceilings = np.array([1 - table.rate("coverage", label) for label in rule.classes])
    for at, (label, chance) in enumerate(zip(y, chances, strict=True)):
        for code, share in ((label, chance), (UNLABELLED, 1 - chance))[: 1 + (chance < 1)]:
            counts = rule.binning.count(proba[[at]], np.array([code]), chances[[at]])
            counts = replace(counts, weights=replace(counts.weighed, heaviest=10))
            test.wealth = Wealth(classes, 4)
            test.update(counts, 1, 0)
            mean += share * np.exp(test.wealth.best.astype(float)) / len(y)
    assert mean == pytest.approx(1, abs=1e-5)
