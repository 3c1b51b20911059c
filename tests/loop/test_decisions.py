import pytest

import conformal_monitor as cm
from tests.loop.scenario import HARMFUL, HARMLESS, ROWS

USELESS = {"negative": (3, 4), "positive": (3, 4)}


def test_recalibration_waits_for_rows_and_says_how_many(model):
    assert model.live(1, positive=(2, 6)).audit() == [(1, "breach")]
    waiting = model.recalibrate()
    assert (waiting.outcome, model.versions) == ("waiting", [1])
    assert "600" in waiting.message
    model.live(3, positive=(2, 6)).audit()
    assert (len(model.events("waiting")), model.versions) == (1, [1, 2])


@pytest.mark.parametrize(("policy", "made"), [("breach", [1]), ("drift", [1, 2])])
def test_a_harmless_drift_recalibrates_only_if_configured(model, policy, made):
    model.live(5, **HARMLESS).audit(recalibrate=policy)
    assert (len(model.events("drift")), model.events("breach"), model.versions) == (1, [], made)


def test_recalibration_can_be_left_to_a_person(model):
    model.live(2).audit()
    assert model.recalibrate().outcome == "not_needed"
    assert model.live(4, **HARMFUL).audit(recalibrate="never")[-1] == (1, "breach")
    assert model.versions == [1]
    assert model.recalibrate().outcome == "promoted"
    assert model.aliases == {"champion": 2}


def test_manual_promotion_makes_one_challenger_and_waits(model):
    assert {version for version, _ in model.live(25, **HARMFUL).audit(promotion="manual")} == {1}
    assert (model.aliases, model.versions) == ({"champion": 1, "challenger": 2}, [1, 2])
    assert len(model.events("challenger")) == 1
    model.decide("promote")
    assert model.aliases == {"champion": 2}
    assert model.live(2, **HARMFUL).audit() == [(2, "ok")] * 2


def test_a_failed_gate_keeps_the_champion_and_says_retrain_once(model):
    model.live(40, **USELESS).audit(budgets={"deferral": 0.4})
    assert (model.aliases["champion"], model.versions) == (1, [1, 2])
    (told,) = model.events("retrain")
    assert "deferral" in told.message
    with pytest.raises(cm.InputError, match="--force"):
        model.decide("promote")
    model.decide("promote", force=True)
    assert model.aliases == {"champion": 2}


def test_hard_predictions_after_a_breach_do_not_block_the_backlog(model):
    model.live(2).audit()
    rows = model.rows(2_400, **HARMFUL)
    assert len(model.append(rows.assign(p=rows.p.round())).audit()) == 6
    assert model.versions == [1]
    assert "hard predictions" in model.events("retrain")[0].message


def test_a_candidate_from_selective_labels_waits_for_a_person(model):
    rows = model.rows(6_000, **HARMFUL)
    model.append(rows.assign(y=rows.y.where(rows.p.between(0.2, 0.5))))
    model.audit(label_horizon="0")
    assert model.aliases == {"champion": 1, "challenger": 2}
    assert "these figures are biased" in model.events("breach")[0].message
    assert "labelled selectively" in model.events("challenger")[0].message


def test_the_next_audit_does_not_undo_a_rollback(model):
    model.live(4, **HARMFUL).audit()
    assert model.aliases == {"champion": 2}
    model.decide("rollback")
    assert "no longer held when it last served: Coverage of" in model.events("rollback")[0].message
    assert (model.audit(), model.aliases) == ([], {"champion": 1})
    assert {version for version, _ in model.live(6, **HARMFUL).audit()} == {1}
    assert model.aliases == {"champion": 1, "challenger": 3}


def test_rollbacks_go_further_back_each_time(model):
    model.live(1)
    for _ in range(2):
        model.audit()
        model.register()
    for earlier in (2, 1):
        model.decide("rollback")
        assert model.aliases["champion"] == earlier
    with pytest.raises(cm.InputError, match="before version 1"):
        model.decide("rollback")
    model.decide("rollback", to=3)
    assert model.aliases["champion"] == 3


def test_a_rebaseline_accepts_a_harmless_drift(model):
    assert model.live(2).live(4, **HARMLESS).audit()[-1] == (1, "drift")
    model.decide("rebaseline")
    assert set(model.live(5, **HARMLESS).audit()) == {(1, "ok")}
    first, second = model.history.baselines.values()
    assert second.audit.rule == first.audit.rule
    assert (second.audit.table.n, model.versions) == (1_600, [1])


@pytest.mark.parametrize(("world", "message"), [({}, "no drift"), (HARMFUL, "in breach")])
def test_a_rebaseline_needs_a_harmless_drift(model, world, message):
    model.live(2, **world).audit(recalibrate="never")
    with pytest.raises(cm.InputError, match=message):
        model.decide("rebaseline")


def test_rows_are_judged_by_the_rule_that_served_them(model):
    model.register(**HARMFUL)
    for _ in range(3):
        model.append(model.rows(300).assign(rule_id=model.rule(1).rule_id))
        model.append(model.rows(100, **HARMFUL).assign(rule_id=model.rule(2).rule_id))
    model.audit()
    parts = [
        [(part.version, part.verdict.counts.rows, part.verdict.status) for part in window.parts]
        for window in model.history.windows
    ]
    assert parts == [[(1, 300, "ok"), (2, 100, "ok")]] * 3
    assert [alert.kind for alert in model.alerts] == ["stale_rule"]
    assert model.standing == ("ok", "reload")


def test_labels_that_stop_and_come_back_are_told_once_each(model):
    model.live(1).append(model.rows(2 * ROWS).assign(y=None)).live(1)
    assert [status for _, status in model.audit()] == ["ok", "no_data", "no_data", "ok"]
    told = [(alert.kind, alert.window) for alert in model.alerts]
    assert told == [("no_data", 2), ("data_resumed", 4)]
