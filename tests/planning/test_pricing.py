from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conformal_monitor as cm
from conformal_monitor.core.table import Table
from conformal_monitor.planning.pricing import window_costs
from conformal_monitor.settings.combined import make_settings
from tests.support import draw, draw_classes

REGIONS = ("10", "11", "01", "00")
PRICES = {"false_negative": 5, "false_positive": 1, "deferral": 0.3}


def table_of(counts, classes=(0, 1)):
    return Table(classes, np.array(counts))


def is_cheapest(counts, actions, false_negative, deferral):
    """Compare the three risks in each region directly, in exact arithmetic."""
    for (negatives, positives), action in zip(counts, actions, strict=True):
        risks = [positives * false_negative, negatives, (negatives + positives) * deferral]
        if risks[action] > min(risks):
            return False
    return True


def inside(vertices, point):
    edges, offsets = np.roll(vertices, -1, axis=0) - vertices, point - vertices
    return len(vertices) > 2 and (edges[:, 0] * offsets[:, 1] > edges[:, 1] * offsets[:, 0]).all()


@given(st.integers(0, 2**32), st.booleans())
def test_the_polygon_agrees_with_comparing_risks_at_random_costs(seed, usual):
    rng = np.random.default_rng(seed)
    positives = np.sort(rng.random(4))[[0, 1, 3, 2]]
    sizes = rng.integers(1, 60, 4) * (rng.random(4) < [1, 0.7, 0.9, 0.4])
    drawn = rng.binomial(sizes, positives)
    counts = np.column_stack([sizes - drawn, drawn]).tolist()
    actions = [0, 2, 1, 2] if usual else [0, *rng.integers(3, size=3)]
    policy = {region: [0, 1][at : at + 1] for region, at in zip(REGIONS, actions, strict=True)}
    table = table_of(counts)
    polygon = cm.cost_polygon(table, policy)
    vertices = polygon.vertices(within=(60, 2))
    points = np.column_stack([np.exp(rng.uniform(-3, 4, 30)), rng.uniform(0, 1, 30)])
    if len(vertices) > 2:
        points[:10] = rng.dirichlet(np.ones(len(vertices)), 10) @ vertices
    for x, y in points.tolist():
        expected = is_cheapest(counts, actions, Fraction(x), Fraction(y))
        costs = cm.Costs(false_negative=3 * x, false_positive=3, deferral=3 * y)
        assert polygon.contains(3 * x, 3 * y, false_positive=3) == expected
        assert inside(vertices, np.array([x, y])) == expected
        assert costs.price(table, policy).optimal == expected
        assert not (expected and polygon.empty)


def test_the_polygon_has_the_corners_that_the_regions_shares_imply():
    # Shares of positives 0.1, 0.5 and 0.8: rho >= 0.2, rho >= 0.1 lambda, rho <= 0.5, 0.5 lambda.
    polygon = cm.cost_polygon(table_of([[90, 10], [20, 20], [10, 40], [0, 0]]))
    assert sorted(polygon.vertices().tolist()) == [[0.4, 0.2], [1, 0.5], [2, 0.2], [5, 0.5]]
    assert "0.4 to 5 and a deferral 0.2 to 0.5" in repr(polygon)
    assert polygon.contains(2, 0.2)


def test_an_open_polygon_says_so_and_a_disordered_table_has_none():
    polygon = cm.cost_polygon(table_of([[90, 10], [0, 0], [10, 40], [0, 0]]))
    assert "0.25 to 9 and a deferral 0.2 or more" in repr(polygon)
    with pytest.raises(cm.InputError, match="within="):
        polygon.vertices()
    disordered = cm.cost_polygon(table_of([[90, 10], [1, 39], [10, 40], [0, 0]]))
    assert disordered.empty
    assert disordered.vertices().shape == (0, 2)


def test_prices_follow_the_positive_class_wherever_it_stands():
    counts = np.array([[90, 10], [20, 20], [10, 40], [0, 0]])
    usual = table_of(counts, ("ok", "fraud"))
    mirrored = table_of(counts[[2, 1, 0, 3], ::-1], ("fraud", "ok"))
    for table in (usual, mirrored):
        pricing = cm.Costs(**PRICES, positive="fraud").price(table)
        assert pricing.cost == pytest.approx((10 * 5 + 40 * 0.3 + 10) / 190)
        assert pricing.best_cost == pytest.approx((100 * 0.3 + 40 * 0.3 + 10) / 190)
        assert cm.cost_polygon(table, positive="fraud").vertices()[:, 0].max() == 5
        settings = make_settings(costs=PRICES, positive="fraud")
        assert window_costs(table, settings)[0] == {
            "cost": pricing.cost,
            "cost/best": pricing.best_cost,
        }


def test_the_best_policy_costs_on_rows_what_the_table_said():
    proba, y = draw_classes(np.random.default_rng(0), 900, 3, signal=2.0)
    rule = cm.calibrate(proba[:400], y[:400])
    wrong = np.array([1.0, 1.0, 20.0])
    costs = cm.Costs(wrong=dict(enumerate(wrong)), deferral=0.4)
    pricing = costs.price(rule.audit(proba[400:], y[400:]))
    reported = rule.predict(proba[400:], pricing.best_policy)["policy_set"]
    paid = [wrong[c] * (s != [c]) if s else 0.4 for s, c in zip(reported, y[400:], strict=True)]
    assert pricing.best_cost == pytest.approx(np.mean(paid))
    assert pricing.best_cost < pricing.cost


def test_the_threshold_rule_is_the_cost_sensitive_classifier_and_promises_nothing():
    proba, y = draw(np.random.default_rng(1), 500)
    rule = cm.Costs(false_negative=4, false_positive=1, deferral=1).threshold_rule(proba, y)
    assert rule.predict(proba)["prediction_set"].tolist() == [[int(p > 0.2)] for p in proba]
    assert rule.regime == "boundary"
    assert all("no promise" in sentence for sentence in rule.promise())
    assert cm.Rule.from_dict(rule.to_dict()) == rule


def test_the_cost_notice_stays_quiet_on_noise_and_names_a_real_change():
    rng, settings = np.random.default_rng(2), make_settings(costs=PRICES)

    def windows(positives, count):
        for _ in range(count):
            drawn = rng.binomial([300, 100, 100, 0], positives)
            yield table_of(np.column_stack([[300, 100, 100, 0] - drawn, drawn]))

    # Committing and deferring tie in both singleton regions: the hardest case for staying quiet.
    results = [window_costs(table, settings) for table in windows([0.06, 0.4, 0.7, 0], 300)]
    assert sum(figures["cost/best"] < figures["cost"] for figures, _ in results) > 150
    assert not any(notice for _, notice in results)
    for table in windows([0.25, 0.4, 0.9, 0], 5):
        assert "10 it is cheaper to defer than to commit to 0." in window_costs(table, settings)[1]


def test_windows_without_costs_or_labels_have_no_figures():
    assert window_costs(table_of(np.ones((4, 2), int)), make_settings()) == ({}, None)
    assert window_costs(table_of(np.zeros((4, 2), int)), make_settings(costs=PRICES)) == ({}, None)


def test_costs_by_class_in_the_settings_override_the_general_one():
    table = Table(("a", "b", "c"), np.array([[5, 1, 2]] + [[0, 0, 0]] * 4 + [[2, 0, 0]]))
    settings = make_settings(costs={"wrong": 1, "wrong:c": 10, "deferral": 0.5})
    assert window_costs(table, settings)[0]["cost"] == pytest.approx((1 + 20 + 1) / 10)
    with pytest.raises(cm.InputError, match="Give the cost wrong"):
        window_costs(table, make_settings(costs=PRICES))


@pytest.mark.parametrize(
    "prices",
    [
        {"false_negative": 5, "deferral": 1},
        PRICES | {"wrong": 1},
        PRICES | {"false_positive": 0},
        PRICES | {"deferral": -1},
        PRICES | {"deferral": float("nan")},
    ],
)
def test_incomplete_or_impossible_costs_are_refused(prices):
    with pytest.raises(cm.InputError, match="ost"):
        cm.Costs(**prices)
    with pytest.raises(cm.InputError, match="costs"):
        make_settings(costs=prices)
