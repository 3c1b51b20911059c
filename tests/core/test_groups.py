"""Calibrating on rows that come in groups."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, ndtr

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.data.reference import read_reference
from conformal_monitor.planning.outline import make_outline
from conformal_monitor.reporting.plan_wording import labels_sentence
from conformal_monitor.settings.combined import Settings


def days(rng, effect, count=28, rows=200):
    day = np.repeat(np.arange(count), rows)
    y = (rng.random(len(day)) < 0.5).astype(int)
    luck = effect * rng.normal(size=(count, 2))[day, y]
    return expit(rng.normal(size=len(day)) + luck + 2 * y - 1), y, day


def true_coverage(rule, effect):
    return ndtr((logit(list(rule.thresholds.values())) + 1) / np.hypot(1, effect))


def test_groups_restore_the_promise_that_day_effects_break():
    rng = np.random.default_rng(0)
    samples = [days(rng, 0.4) for _ in range(200)]
    plain = np.array([true_coverage(cm.calibrate(p, y), 0.4) for p, y, _ in samples])
    grouped = np.array([true_coverage(cm.calibrate(p, y, groups=d), 0.4) for p, y, d in samples])
    assert (plain < 0.9).mean() > 0.25
    assert (grouped < 0.9).mean() < 0.13
    assert np.median(grouped) < 0.93


def test_independent_rows_nearly_always_get_the_plain_rule_and_never_a_bolder_one():
    rng = np.random.default_rng(1)
    same = []
    for _ in range(60):
        p, y, day = days(rng, 0)
        plain, grouped = cm.calibrate(p, y), cm.calibrate(p, y, groups=day)
        assert all(g.u <= q.u for g, q in zip(grouped.by_class, plain.by_class, strict=True))
        same.append(grouped == plain)
    assert np.mean(same) > 0.75


def test_copies_of_a_row_are_worth_one_row():
    p, y, _ = days(np.random.default_rng(2), 0, count=1, rows=2000)
    copy = np.repeat(np.arange(2000), 5)
    rule = cm.calibrate(p[copy], y[copy], groups=[f"customer {c}" for c in copy])
    assert all(600 < entry.effective_n < 1500 for entry in rule.by_class)
    assert "independent ones" in rule.promise()[0]
    assert cm.Rule.from_dict(rule.to_dict()).by_class == rule.by_class


def test_a_promise_about_the_next_cases_allows_for_their_own_day():
    p, y, day = days(np.random.default_rng(3), 0.4)
    short, plain = cm.calibrate(p, y, window=100, groups=day), cm.calibrate(p, y, window=100)
    assert short.by_class[0].u < 0.8 * plain.by_class[0].u


def test_hours_are_joined_into_days():
    p, y, day = days(np.random.default_rng(4), 0.4, count=6, rows=2400)
    request = cm.calibrate(p, y).requests[0]
    hourly = Sample.of(p, y, groups=np.arange(len(y)) // 100, span=timedelta(hours=1))
    assert hourly.grid_point(0, request) == Sample.of(p, y, groups=day).grid_point(0, request)


@pytest.mark.parametrize(
    ("groups", "message"), [([1, 2], "one value a row"), ([None] + [1] * 199, "have no group")]
)
def test_bad_groups_are_refused(groups, message):
    p, y, _ = days(np.random.default_rng(5), 0, count=1)
    with pytest.raises(cm.InputError, match=message):
        cm.calibrate(p, y, groups=groups)


def read(frame, **options):
    return read_reference(Settings(label="y", probability="p", **options), frame).sample()


@pytest.mark.parametrize(
    ("options", "count", "span"),
    [
        ({}, 28, timedelta(days=1)),
        ({"every": "1w"}, 28, timedelta(days=1)),
        ({"every": "6h"}, 112, timedelta(hours=6)),
        ({"timezone": "Asia/Tokyo"}, 29, timedelta(days=1)),
    ],
)
def test_a_reference_is_grouped_by_its_times(options, count, span):
    p, y, _ = days(np.random.default_rng(6), 0.3, rows=240)
    times = pd.date_range("2024-01-01", periods=len(y), freq="6min", tz="UTC")
    sample = read(pd.DataFrame({"p": p, "y": y, "t": times}), time="t", **options)
    assert (len(np.unique(sample.groups)), sample.span) == (count, span)


def test_without_times_the_order_counts_only_if_neighbours_are_alike():
    p, y, _ = days(np.random.default_rng(7), 0.3)
    frame = pd.DataFrame({"p": p, "y": y})
    assert read(frame).span == 280
    assert read(frame, unit="row").groups is None
    for reordered in (frame.sample(frac=1, random_state=0), frame.sort_values("p")):
        assert read(reordered).groups is None


def test_an_audit_with_groups_gives_the_range_for_a_new_group_and_wider_intervals():
    rng = np.random.default_rng(8)
    p, y, day = days(rng, 0.4, count=60, rows=500)
    rule = cm.calibrate(*days(rng, 0.4)[:2])
    plain, grouped = rule.audit(p, y), rule.audit(p, y, groups=day)
    new = [rule.audit(*days(rng, 0.4, count=1, rows=500)[:2]) for _ in range(300)]
    wrong = [audit.table.count("wrong_singleton")[0] for audit in new]
    inside = [
        np.mean([count in audit.envelope("wrong_singleton", 500) for count in wrong])
        for audit in (plain, grouped)
    ]
    assert inside[0] < 0.8 < 0.91 < inside[1] < 0.99
    narrow, wide = (audit.interval("coverage", 1) for audit in (plain, grouped))
    assert wide.high - wide.low > 2 * (narrow.high - narrow.low)


def test_a_plan_uses_the_times_and_says_that_more_days_would_help():
    p, y, day = days(np.random.default_rng(9), 0.4, rows=500)
    frame = pd.DataFrame(
        {"p": p, "y": y, "t": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")}
    )
    plans = {}
    for unit in ("auto", "row"):
        sample = read(frame, time="t", unit=unit)
        plans[unit] = make_outline(sample, Settings(unit=unit)).summary
        calibrated = sample.calibrate(Settings().requests(sample.classes)).thresholds
        assert list(plans[unit]["current"]["threshold"].values()) == list(calibrated.values())
    grouped, plain = plans["auto"], plans["row"]
    assert "More days would help more than more rows" in labels_sentence(grouped)
    assert "days" not in labels_sentence(plain)
    assert grouped["current"]["rates"]["deferral"] > plain["current"]["rates"]["deferral"]
    widths = [np.ptp(plan["current"]["envelopes"]["coverage:1"]) for plan in (grouped, plain)]
    assert widths[0] > 2 * widths[1]
    waits = [plan["detection"]["losses"][-1]["median"] for plan in (grouped, plain)]
    assert 20 > waits[0] > waits[1]
