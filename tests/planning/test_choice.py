import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.planning.choice import choose_setting, configured_sweep, contenders
from conformal_monitor.planning.limits import Certificate, make_limits
from conformal_monitor.settings.combined import make_settings
from tests.support import draw, draw_classes

BUDGETS = {"wrong_singleton": 0.06}


def choose(proba, y, **options):
    sample, settings = Sample.of(proba, y), make_settings(**{"best": "deferral"} | options)
    return choose_setting(sample, settings, settings.requests(sample.classes))


@pytest.fixture(scope="module")
def rows():
    return draw(np.random.default_rng(0), 3000)


def test_the_rows_left_for_calibration_and_audit_have_no_say_in_the_choice(rows):
    proba, y = rows
    choice = choose(proba, y, budgets=BUDGETS)
    assert len(choice.rest) == pytest.approx(2000, abs=2)
    others = draw(np.random.default_rng(1), 3000, negative=(5, 5), positive=(5, 5))[0]
    left = np.isin(np.arange(3000), choice.rest)
    assert choose(np.where(left, others, proba), y, budgets=BUDGETS).requests == choice.requests
    assert choose(np.where(left, proba, others), y, budgets=BUDGETS).requests != choice.requests


def test_the_choice_leaves_room_under_the_budget(rows):
    alpha = {c: r.alpha for c, r in enumerate(choose(*rows, budgets=BUDGETS).requests)}
    rng = np.random.default_rng(2)
    wrong = (
        cm.calibrate(*draw(rng, 20_000), alpha).audit(*draw(rng, 20_000)).rate("wrong_singleton")
    )
    assert 0.03 < wrong < 0.06


def test_no_coverage_is_given_up_for_a_setting_that_only_turns_hedges_into_abstentions():
    for seed in range(4):
        proba, y = draw(np.random.default_rng(seed), 3000)
        sample, settings = Sample.of(proba, y), make_settings()
        swept = configured_sweep(sample, settings, settings.requests(sample.classes))
        goals = ["deferral", "wrong_singleton"]
        regimes = contenders(swept, goals, ()).front(goals).to_frame()["regime"]
        assert "rejection" in set(swept.front(goals).to_frame()["regime"]) - set(regimes)
        assert len(contenders(swept, ["abstain"], ())) == len(swept)


def test_an_alpha_that_the_user_gave_is_never_loosened(rows):
    assert max(request.alpha for request in choose(*rows).requests) > 0.1
    capped = choose(*rows, alpha={"0": 0.1, "1": 0.025})
    assert [request.alpha for request in capped.requests] == [0.1, 0.025]


def test_a_joint_delta_stays_joint_for_swept_deltas():
    proba, y = draw_classes(np.random.default_rng(3), 1500, 3)
    requests = choose(proba, y, deltas=[0.2], joint_delta=True).requests
    assert 1 - np.prod([1 - request.delta for request in requests]) == pytest.approx(0.2)


def test_budgets_out_of_reach_and_leave_one_out_are_refused(rows):
    with pytest.raises(cm.InputError, match="No setting has"):
        choose(*rows, budgets={"wrong_singleton": 0.01, "deferral": 0.05})
    with pytest.raises(cm.InputError, match="cannot go with leave_one_out"):
        choose(*rows, leave_one_out=True)


def test_a_limit_that_is_only_just_broken_is_rarely_certified():
    rng = np.random.default_rng(4)
    rule = cm.calibrate(*draw(rng, 500))
    truth = rule.audit(*draw(rng, 400_000))
    limits = make_limits({"wrong_singleton": truth.rate("wrong_singleton")}, None)
    audits = [rule.audit(*draw(rng, 1000)) for _ in range(400)]
    certified = [Certificate.of(audit, limits) for audit in audits]
    assert 0.01 < np.mean([certificate.certified for certificate in certified]) < 0.07
    refused = next(certificate for certificate in certified if not certificate.certified)
    assert refused.lines[1].startswith("Not certified: wrong_singleton at most")
