import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import conformal_monitor as cm
from tests.support import draw, draw_classes


@st.composite
def cases(draw_from, n_classes=(2, 3, 6)):
    """A rule and fresh rows, with or without ties, in either regime."""
    k = draw_from(st.sampled_from(n_classes))
    rng = np.random.default_rng(draw_from(st.integers(0, 10_000)))
    proba, y = draw_classes(rng, 70 * k + 150, k, signal=draw_from(st.sampled_from([0.5, 2, 4])))
    if draw_from(st.booleans()):
        proba = np.array([rng.multinomial(8, row) for row in proba]) / 8
    rule = cm.calibrate(proba[150:], y[150:], alpha=draw_from(st.sampled_from([0.1, 0.3, 0.6])))
    return rule, proba[:150], y[:150]


@given(cases())
def test_kpis_equal_a_count_of_the_rows(case):
    rule, proba, y = case
    table, sets = rule.audit(proba, y).table, rule.predict(proba)["prediction_set"]
    size = sets.map(len).to_numpy()
    covered = np.array([label in labels for label, labels in zip(y, sets, strict=True)])
    happened = {
        "coverage": covered,
        "singleton": size == 1,
        "hedge": size > 1,
        "abstain": size == 0,
        "deferral": size != 1,
        "wrong_singleton": (size == 1) & ~covered,
    }
    for name, rows in happened.items():
        assert table.count(name) == (rows.sum(), len(y))
        for label in rule.classes:
            assert table.count(name, label) == (rows[y == label].sum(), (y == label).sum())
    assert table.count("purity") == ((covered & (size == 1)).sum(), (size == 1).sum())
    for label in rule.classes:
        named = np.array([labels == [label] for labels in sets])
        assert table.count("purity", label) == ((named & covered).sum(), named.sum())


@given(cases())
def test_the_table_s_identities(case):
    rule, proba, y = case
    table = rule.audit(proba, y).table
    count = {name: table.count(name)[0] for name in ("singleton", "hedge", "abstain", "deferral")}
    assert table.to_frame().sum().tolist() == np.bincount(y, minlength=len(rule.classes)).tolist()
    assert count["singleton"] + count["hedge"] + count["abstain"] == table.n == len(y)
    assert count["hedge"] + count["abstain"] == count["deferral"]
    assert table.count("purity")[0] + table.count("wrong_singleton")[0] == count["singleton"]
    assert sum(table.count("coverage", c)[0] for c in rule.classes) == table.count("coverage")[0]


@given(cases(), st.integers(0, 150))
def test_counts_add_up_in_any_order(case, cut):
    rule, proba, y = case
    first, second = rule.count(proba[:cut], y[:cut]), rule.count(proba[cut:], y[cut:])
    assert second + first == rule.count(proba[::-1], y[::-1])
    assert rule.table(first) + rule.table(second) == rule.audit(proba, y).table


POLICIES = [
    "commit_reject",
    "set_exclusion",
    cm.Policy.commit_on(["01", "11"], 1),
    {"10": [0], "00": [0, 1]},
]


@given(cases(n_classes=[2]), st.sampled_from(POLICIES))
def test_a_policy_s_kpis_equal_a_count_of_what_it_reports(case, policy):
    rule, proba, y = case
    reported = rule.predict(proba, policy)["policy_set"]
    table = rule.audit(proba, y).table
    right = sum(label in labels for label, labels in zip(y, reported, strict=True))
    assert table.count(cm.KPI("coverage", policy=policy))[0] == right
    assert table.count(cm.KPI("abstain", policy=policy))[0] == (reported.map(len) == 0).sum()


def test_named_policies_map_the_four_regions():
    assert cm.Policy("commit_reject").to_frame().to_numpy().tolist() == [
        [1, 0],
        [0, 0],
        [0, 1],
        [0, 0],
    ]
    assert cm.Policy("set_exclusion").to_frame().to_numpy().tolist() == [
        [0, 1],
        [0, 0],
        [1, 0],
        [1, 1],
    ]


def test_a_kpi_of_one_s_own_is_a_ratio_of_cells():
    rng = np.random.default_rng(0)
    audit = cm.calibrate(*draw(rng, 500)).audit(*draw(rng, 500))
    frame = audit.table.to_frame()
    missed = cm.KPI.from_cells("missed", [("10", 1)], among=[("10", 0), ("10", 1)])
    assert list(frame.index) == ["10", "11", "01", "00"]
    assert audit.rate(missed) == frame.loc["10", 1] / frame.loc["10"].sum()
    with pytest.raises(cm.InputError, match="unknown region '2'"):
        audit.rate(cm.KPI.from_cells("typo", [("2", 1)]))


def test_fifty_classes_make_a_table_of_fifty_three_regions():
    rng = np.random.default_rng(0)
    audit = cm.calibrate(*draw_classes(rng, 5_000, 50)).audit(*draw_classes(rng, 5_000, 50))
    assert audit.table.to_frame().shape == (53, 50)
    assert audit.rate("coverage") > 0.9
