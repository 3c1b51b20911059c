import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import draw, draw_classes


@pytest.fixture
def rows():
    return draw(np.random.default_rng(0), 1_000)


def test_each_threshold_is_its_class_s_order_statistic(rows):
    p, y = rows
    rule = cm.calibrate(p, y, alpha={0: 0.05, 1: 0.2}, delta=0.1)
    for label, scores, alpha in [(0, p[y == 0], 0.05), (1, 1 - p[y == 1], 0.2)]:
        assert rule.thresholds[label] == np.sort(scores)[cm.ssbc(len(scores), alpha).k - 1]


def test_sets_follow_the_thresholds(rows):
    p, y = rows
    rule = cm.calibrate(p, y, alpha=0.05)
    frame = rule.predict(pd.Series(p, index=np.arange(1_000)[::-1]))
    limits = rule.thresholds
    expected = [[c for c in (0, 1) if (x, 1 - x)[c] <= limits[c]] for x in p]
    assert frame["prediction_set"].tolist() == expected
    assert set(frame["outcome"]) == {"singleton", "hedge"}
    assert frame.index[0] == 999
    assert not frame.isna().any().any()


@pytest.mark.parametrize(
    ("alpha", "regime", "absent"), [(0.02, "hedging", "00"), (0.4, "rejection", "11")]
)
def test_the_regime_says_which_region_is_empty(rows, alpha, regime, absent):
    rule = cm.calibrate(*rows, alpha=alpha)
    table = rule.audit(*draw(np.random.default_rng(1), 2_000)).table.to_frame()
    assert rule.regime == regime
    assert [region for region in table.index if not table.loc[region].sum()] == [absent]


def test_thresholds_that_add_up_to_one_are_the_boundary():
    p = np.r_[np.linspace(0.01, 0.4, 22), np.linspace(0.4, 0.99, 22)]
    assert cm.calibrate(p, np.repeat([0, 1], 22)).regime == "boundary"


@pytest.mark.parametrize("names", [(False, True), ("no", "yes"), (-1, 1), (0.5, 1.5)])
def test_label_names_change_nothing_and_keep_their_type(rows, names):
    p, y = rows
    stored = json.dumps(cm.calibrate(p, np.array(names)[y]).to_dict())
    rule = cm.Rule.from_dict(json.loads(stored))
    assert list(rule.thresholds.values()) == list(cm.calibrate(p, y).thresholds.values())
    assert [(label, type(label)) for label in rule.classes] == [(n, type(n)) for n in names]


def test_either_column_order_gives_the_same_sets(rows):
    p, y = rows
    forward = cm.calibrate(np.c_[1 - p, p], y).predict(np.c_[1 - p, p])
    backward = cm.calibrate(np.c_[p, 1 - p], y, classes=[1, 0]).predict(np.c_[p, 1 - p])
    assert forward["prediction_set"].map(sorted).equals(backward["prediction_set"].map(sorted))


def test_tied_scores_at_the_threshold_are_in_the_set_and_reported():
    p = np.r_[np.zeros(70), np.full(60, 0.5), np.ones(70)]
    rule = cm.calibrate(p, np.repeat([0, 1], 100))
    assert rule.predict([0, 0.5, 1])["prediction_set"].tolist() == [[0], [0, 1], [1]]
    assert "30 tie at the threshold" in repr(rule)


def test_float32_gives_the_same_sets_after_a_trip_through_text(rows):
    p, y = rows[0].round(2).astype(np.float32), rows[1]
    rule = cm.calibrate(p, y)
    sets = rule.predict(p)["prediction_set"]
    for travelled in (p.astype(str).astype(float), 1 - (1 - p), p.astype(float)):
        assert rule.predict(travelled)["prediction_set"].equals(sets)


def test_a_row_gets_the_same_set_alone_and_in_a_batch(rows):
    rule = cm.calibrate(*rows)
    alone = [rule.predict([x])["prediction_set"][0] for x in rows[0][:30]]
    assert alone == rule.predict(rows[0])["prediction_set"][:30].tolist()


def test_a_joint_delta_bounds_the_chance_that_any_class_falls_short():
    rule = cm.calibrate(*draw_classes(np.random.default_rng(0), 2_000, 10), joint_delta=True)
    assert rule.to_frame()["confidence"].prod() >= 0.9


def test_a_rare_class_can_be_put_in_every_set_on_request(rows):
    p, y = np.r_[rows[0][rows[1] == 0], 0.9], np.r_[np.zeros((rows[1] == 0).sum(), int), 1]
    with pytest.raises(cm.InfeasibleError, match=r"Class 1 has 1 .* at least 22"):
        cm.calibrate(p, y)
    rule = cm.calibrate(p, y, always_include=[1])
    assert all(1 in labels for labels in rule.predict([0, 0.5, 1])["prediction_set"])


def test_own_scores_are_calibrated_as_they_are(rows):
    p, y = rows
    scores = -np.log(np.c_[1 - p, p])
    own, usual = cm.calibrate(scores, y, own_scores=True), cm.calibrate(p, y)
    assert own.predict(scores)["prediction_set"].equals(usual.predict(p)["prediction_set"])
    assert own.audit(scores, y).table == usual.audit(p, y).table


def test_a_rule_is_frozen_and_an_edited_copy_is_refused(rows):
    rule = cm.calibrate(*rows)
    with pytest.raises(dataclasses.FrozenInstanceError):
        rule.method = "standard"
    stored = rule.to_dict()
    stored["classes"][0]["threshold"] += 0.01
    with pytest.raises(cm.InputError, match="edited after calibration"):
        cm.Rule.from_dict(stored)


def test_newer_formats_are_refused(rows):
    rule = cm.calibrate(*rows)
    with pytest.raises(cm.InputError, match=r"rule has format version 3.*Upgrade"):
        cm.Rule.from_dict(rule.to_dict() | {"format_version": 3})
    with pytest.raises(cm.InputError, match=r"audit has format version 3.*Upgrade"):
        cm.Audit.from_dict(rule.audit(*rows).to_dict() | {"format_version": 3}, rule)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p, y: (p * 2, y), "between 0 and 1"),
        (lambda p, y: (np.r_[np.nan, p[1:]], y), "missing or NaN"),
        (lambda p, y: (np.c_[p, p], y), "sum to 1"),
        (lambda p, y: (p.round(), y), "hard predictions"),
        (lambda p, y: (p, np.r_[7, y[1:]]), "Unknown label 7"),
        (lambda p, y: (p, [None, *y[1:]]), "labels are missing"),
        (lambda p, y: (p, y[1:]), "999 labels"),
        (lambda p, y: (p, y * 0), "Class 1 has 0 calibration rows"),
        (lambda p, y: (["high"] * len(y), y), "must be numbers"),
    ],
)
def test_bad_input_names_its_cause(rows, spoil, message):
    with pytest.raises(cm.InputError, match=message):
        cm.calibrate(*spoil(*rows), classes=[0, 1])


@pytest.mark.parametrize("names", [["no", "yes"], ["proba_no", "proba_yes"]])
def test_columns_named_after_the_classes_count_by_name(names):
    p, y = draw(np.random.default_rng(0), 500)
    labels = np.array(["no", "yes"])[y]
    swapped = pd.DataFrame({names[1]: p, names[0]: 1 - p})
    rule = cm.calibrate(p, labels)
    assert cm.calibrate(swapped, labels) == rule
    assert rule.predict(swapped).prediction_set.equals(rule.predict(p).prediction_set)


def test_the_other_class_s_probabilities_get_a_warning(recwarn):
    p, y = draw(np.random.default_rng(0), 500)
    cm.calibrate(1 - p, y, classes=[1, 0])
    assert not recwarn
    with pytest.warns(cm.ConformalMonitorWarning, match="other class's"):
        cm.calibrate(1 - p, y)
