import math

import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.core.monitor import BREACH_SHARE
from conformal_monitor.core.ssbc import Request
from tests.support import draw


def test_the_sample_size_planner_names_the_fewest_feasible_rows():
    assert cm.rows_needed(0.1, 0.1) == 22
    assert cm.rows_needed(0.01, 0.05) == math.ceil(math.log(0.05) / math.log(0.99))
    assert cm.rows_needed(0.1, 0.1, window=100) == 23


@pytest.mark.parametrize(
    ("window", "method", "slack"),
    [(None, "ssbc", 0.02), (100, "ssbc", 0.04), (None, "dkwm", 0.05), (None, "standard", 0.001)],
)
def test_the_rows_for_a_slack_are_the_first_that_reach_it(window, method, slack):
    request = Request(0.1, 0.1, window, method)
    first = next(n for n in range(1, 5000) if request.rank(n) / (n + 1) >= 0.1 - slack - 1e-12)
    assert cm.rows_needed(0.1, 0.1, window, method, slack=slack) == first


def test_a_slack_that_a_short_window_rules_out_is_explained():
    with pytest.raises(cm.InputError, match=r"slack of 0\.0287.*lengthen the window"):
        cm.rows_needed(0.1, 0.1, window=100, slack=0.01)


@pytest.mark.parametrize("window", [None, 100])
def test_the_level_map_agrees_with_ssbc_on_both_sides_of_its_boundary(window):
    levels = cm.level_map(50, window=window)
    assert (levels["feasible"] == (levels["alpha"] >= levels["smallest_alpha"])).all()
    assert not levels["feasible"].all()
    for row in levels[levels["feasible"]].itertuples():
        assert row.alpha_adjusted == cm.ssbc(50, row.alpha, row.delta, window).alpha_adjusted
    if window is None:
        boundary = 1 - levels["delta"] ** (1 / 50)
        assert levels["smallest_alpha"].to_numpy() == pytest.approx(boundary, abs=1e-6)


@pytest.fixture(scope="module")
def audit():
    rng = np.random.default_rng(0)
    return cm.calibrate(*draw(rng, 1000)).audit(*draw(rng, 1000))


def test_the_planned_delay_is_the_real_monitors(audit):
    rng, delays = np.random.default_rng(1), []
    for _ in range(80):
        monitor, verdict = cm.Monitor(audit), None
        while verdict is None or verdict.status != "breach":
            verdict = monitor.update(np.where(rng.random(60) < 0.83, 0.99, 0.01), np.ones(60, int))
        delays.append(verdict.window)
    # These rows drift at once, which hands the breach test all of false_alarm.
    planned = cm.detection_delay(audit.rule, 1, 60, 0.83, false_alarm=0.05 / BREACH_SHARE).iloc[0]
    assert abs(np.median(delays) - planned["median"]) <= 1
    assert 0.8 <= np.mean(np.array(delays) <= planned["p90"]) < 1
    assert cm.detection_delay(audit.rule, 1, 60, 0.83)["median"][0] > planned["median"]


def test_a_small_loss_takes_longer_and_a_tiny_one_is_called_undetectable(audit):
    planned = cm.detection_delay(audit.rule, 1, cases=200, coverage=[0.8, 0.87, 0.899])
    assert planned["detectable"].tolist() == [True, True, False]
    assert planned["median"][0] < planned["median"][1] < planned["median"][2] == math.inf
    assert 0.87 < planned["detectable_below"][0] < 0.899


def test_a_rule_without_a_promise_has_no_delay():
    costs = cm.Costs(false_negative=4, false_positive=1, deferral=1)
    with pytest.raises(cm.InputError, match="no promise"):
        cm.detection_delay(costs.threshold_rule(*draw(np.random.default_rng(2), 100)), 1, 50)
