from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import conformal_monitor as cm
from conformal_monitor.planning.pareto import nondominated
from tests.planning.samples import tied_samples
from tests.support import draw, draw_classes


@pytest.fixture(scope="module")
def rows():
    return draw(np.random.default_rng(0), 600)


@pytest.fixture(scope="module")
def swept(rows):
    return cm.sweep(*rows, alpha=np.arange(2, 31, 2) / 100)


def brute_force_front(points):
    points = np.nan_to_num(points, nan=np.inf)
    return [
        at
        for at, point in enumerate(points)
        if not any((other <= point).all() and (other < point).any() for other in points)
    ]


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 4), st.sampled_from([2, 5, 100]))
def test_the_front_equals_brute_force(seed, n, goals, levels):
    rng = np.random.default_rng(seed)
    points = np.where(rng.random((n, goals)) < 0.05, np.nan, rng.integers(levels, size=(n, goals)))
    assert sorted(nondominated(points)) == brute_force_front(points)


def test_a_front_follows_the_direction_of_each_goal(swept):
    front = swept.front(minimize="deferral", maximize=["coverage:1", cm.KPI("purity", 0)])
    points = np.column_stack(
        [swept.rates("deferral"), -swept.rates("coverage:1"), -swept.rates("purity:0")]
    )
    expected = [swept[at].alpha for at in brute_force_front(points)]
    assert sorted(map(str, expected)) == sorted(str(setting.alpha) for setting in front)
    assert (np.diff(front.rates("deferral")) >= 0).all()


@settings(max_examples=20)
@given(tied_samples(), st.booleans())
def test_each_setting_has_the_table_that_it_gives_on_its_own(sample, shared):
    values, y, own_scores = sample
    wish = {"alpha": [0.3, 0.6], "delta": 0.3, "shared": shared, "own_scores": own_scores}
    others = values[::2], np.roll(y, 1)[::2]
    pairs = zip(
        cm.sweep(values, y, **wish), cm.sweep(values, y, holdout=others, **wish), strict=True
    )
    for pooled, held_out in pairs:
        alone = cm.leave_one_out(values, y, pooled.alpha, pooled.delta, own_scores=own_scores)
        assert pooled.table == alone.table
        assert held_out.table == alone.rule.audit(*others).table


def test_requests_on_one_grid_point_merge_and_infeasible_ones_drop_out():
    proba, y = np.random.default_rng(1).random(130), np.repeat([0, 1], [100, 30])
    alphas, deltas = [0.02, 0.1, 0.11, 0.2], [0.05, 0.1]
    frame = cm.sweep(proba, y, alphas, deltas).to_frame()
    landed = {}
    for alpha, delta in product(alphas[1:], deltas):
        landed.setdefault(cm.ssbc(30, alpha, delta).u, []).append((alpha, delta))
    rare = frame.drop_duplicates("u:1").set_index("u:1")
    assert rare["merged:1"].to_dict() == {u: len(wishes) for u, wishes in landed.items()}
    assert tuple(rare.loc[1, ["alpha:1", "delta:1"]]) == min(landed[1])
    assert not frame.duplicated(["u:0", "u:1"]).any()


def test_the_frame_agrees_with_each_settings_own_regime_and_envelopes(swept):
    frame = swept.to_frame(["deferral", "coverage:1"], m=200)
    assert set(frame["regime"]) == {"hedging", "rejection"}
    for at in (0, 77, len(swept) - 1):
        audit, row = swept[at].audit, frame.iloc[at]
        assert row["regime"] == audit.rule.regime
        assert row["threshold:1"] == audit.rule.thresholds[1]
        envelope = audit.envelope("deferral", 200)
        assert envelope.proxy
        assert (row["deferral/low"], row["deferral/high"]) == (
            envelope.low / 200,
            envelope.high / 200,
        )
        cases = round(audit.table.count("coverage", 1)[1] / 3)
        assert row["coverage:1/low"] == audit.envelope("coverage:1", cases).low / cases


def test_the_best_setting_is_the_best_of_those_within_the_limits(swept):
    best = swept.best("deferral", at_most={"wrong_singleton": 0.05}, at_least={"coverage:1": 0.95})
    within = [
        setting.table.rate("deferral")
        for setting in swept
        if setting.table.rate("wrong_singleton") <= 0.05
        and setting.table.rate("coverage:1") >= 0.95
    ]
    assert 1 < len(within) < len(swept)
    assert best.table.rate("deferral") == min(within)


def test_the_cheapest_setting_is_found_by_its_costs(swept):
    costs = cm.Costs(false_negative=5, false_positive=1, deferral=0.3)
    cheapest = min(costs.price(setting.table).cost for setting in swept)
    assert costs.price(swept.best(costs).table).cost == pytest.approx(cheapest)


def test_limits_out_of_reach_say_how_near_a_setting_comes(swept):
    nearest = swept.rates("deferral")[swept.rates("wrong_singleton") <= 0.02].min()
    with pytest.raises(cm.InputError, match=f"deferral at most 1% together with .* {nearest:.2%}"):
        swept.best("deferral", at_most={"wrong_singleton": 0.02, "deferral": 0.01})


def test_a_setting_is_certified_from_new_rows_alone(swept):
    best = swept.best("deferral", at_most={"wrong_singleton": 0.05, "deferral": 0.9})
    certificate = best.certify(*draw(np.random.default_rng(2), 4000))
    rule, table = certificate.audit.rule, certificate.audit.table
    assert table.n + sum(entry.n for entry in rule.by_class) == 4000
    assert {entry.label: entry.alpha for entry in rule.by_class} == best.alpha
    checks = certificate.to_frame().set_index("kpi")
    assert checks.loc["deferral", "certified"]
    assert checks.loc["wrong_singleton", "worst"] == pytest.approx(
        table.interval("wrong_singleton", level=0.95).high
    )


def test_many_classes_share_their_alpha_unless_it_is_given_by_class():
    proba, y = draw_classes(np.random.default_rng(3), 1000, 10)
    assert all(len(set(setting.alpha.values())) == 1 for setting in cm.sweep(proba, y))
    assert len(cm.sweep(proba, y, dict.fromkeys(range(10), 0.1) | {4: [0.05, 0.2]})) == 2
    with pytest.raises(cm.InputError, match="too many"):
        cm.sweep(proba, y, shared=False)
    many = draw_classes(np.random.default_rng(3), 4000, 80)
    assert len(cm.sweep(*many, dict.fromkeys(range(80), 0.2) | {4: [0.1, 0.3]})) == 2


def test_a_class_too_rare_for_any_setting_is_named():
    proba, y = np.random.default_rng(4).random(105), np.repeat(["ok", "rare"], [100, 5])
    with pytest.raises(cm.InfeasibleError, match="'rare' has 5 rows"):
        cm.sweep(proba, y)
    assert cm.sweep(proba, y, always_include=["rare"])[0].audit.rate("coverage:rare") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda swept: swept.front(), "needs goals"),
        (lambda swept: swept.best(), "one goal"),
        (lambda swept: swept.best("deferral", "purity"), "one goal"),
        (lambda swept: swept.best("defferal"), "Unknown KPI"),
        (lambda swept: swept.best("deferral", at_most={"hedge": 40}), "rate from 0 to 1"),
    ],
)
def test_goals_and_limits_that_make_no_sense_are_explained(swept, call, message):
    with pytest.raises(cm.InputError, match=message):
        call(swept)
