import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.core.maturity import Labelling, Maturity, at_best
from tests.core.test_label_chance import draw


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("count", ["count", "count_with_standings"])
def test_no_missing_label_can_make_coverage_better_than_at_best(classes, count):
    rng = np.random.default_rng(0)
    rule = cm.calibrate(*draw(rng, 2_000, classes))
    proba, y = draw(rng, 1_000, classes)
    missed = ~rule.binning.membership(proba)[np.arange(len(y)), y]
    early = getattr(rule.binning, count)(proba, np.where(missed, y, UNLABELLED))
    best, final = rule.table(at_best(rule, early)), rule.table(rule.count(proba, y))
    for label in rule.classes:
        assert final.rate("coverage", label) <= best.rate("coverage", label) < 1


def stream(chance, windows=12):
    """Windows whose rows are labelled with a chance that follows from a miss and the age."""
    rng = np.random.default_rng(1)
    rule, found = cm.calibrate(*draw(rng, 2_000)), []
    for number in range(1, windows + 1):
        proba, y = draw(rng, 500)
        missed = ~rule.binning.membership(proba)[np.arange(len(y)), y]
        known = rng.random(len(y)) < chance(missed, windows - number)
        counts = rule.binning.count(proba, np.where(known, y, UNLABELLED))
        found.append(Labelling(number, windows - number, [(rule, counts)]))
    return found


@pytest.mark.parametrize(
    ("chance", "due"),
    [
        (lambda missed, age: 0.3, 12),
        (lambda missed, age: np.where(missed, 0.9, 0.3), 0),
        (lambda missed, age: np.where(missed, 0, 1), 0),
        (lambda missed, age: 0.05 + 0.07 * age, 0),
    ],
    ids=["a fair sample", "misses first", "misses last", "still growing"],
)
def test_only_a_fair_sample_that_has_stopped_growing_is_due(chance, due):
    windows, maturity = stream(chance), Maturity()
    maturity.review(windows, delay_stated=False)
    assert len(maturity.due(windows, last_final=0)) == due
    assert maturity.due(windows, last_final=2)[:2] == [1, 2]


def test_late_labels_take_the_trust_away():
    windows, maturity = stream(lambda missed, age: 0.3), Maturity()
    maturity.note_labels({0: 1_000})
    maturity.review(windows, delay_stated=False)
    maturity.note_labels({4: 100})
    maturity = Maturity(maturity.state())
    maturity.review(windows, delay_stated=False)
    assert maturity.due(windows, last_final=0) == list(range(1, 9))


def test_a_few_labels_that_never_come_hold_the_tests_up_only_for_a_while():
    def due(windows):
        found, maturity = stream(lambda missed, age: np.where(missed, 0.7, 1), windows), Maturity()
        maturity.review(found, delay_stated=False)
        return len(maturity.due(found, last_final=0))

    assert (due(20), due(35)) == (0, 35)
