import pytest
from mlflow import MlflowClient

from conformal_monitor.tracking.ledger.reader import read_history
from tests.ledger.scenario import HARMFUL, HARMLESS, NAME, aliases, events, versions


def test_manual_promotion_makes_one_challenger_and_waits(model):
    model.live(25, **HARMFUL)
    assert {w["version"] for w in model.audit("--promotion", "manual")} == {1}
    assert (aliases(), versions()) == ({"champion": 1, "challenger": 2}, [1, 2])
    assert len(events("challenger")) == 1
    promoted = model.run("promote")
    assert (promoted.code, aliases()) == (0, {"champion": 2})
    assert "deferral" in promoted.out
    model.live(2, **HARMFUL)
    assert [(w["version"], w["status"]) for w in model.audit()] == [(2, "ok")] * 2


def test_a_failed_gate_keeps_the_champion_and_says_retrain_once(model):
    model.live(40, negative=(3, 4), positive=(3, 4))
    model.audit("--budgets", "deferral=0.4")
    assert (aliases()["champion"], versions()) == (1, [1, 2])
    (told,) = events("retrain")
    assert "deferral" in told.message
    refused = model.run("promote")
    assert (refused.code, aliases()["champion"]) == (2, 1)
    assert "--force" in refused.err
    assert (model.run("promote", "--force").code, aliases()) == (0, {"champion": 2})


def test_hard_predictions_after_a_breach_do_not_block_the_backlog(model):
    model.live(2)
    model.audit()
    rows = model.rows(2_400, **HARMFUL)
    model.append(rows.assign(p=rows.p.round()))
    assert len(model.audit()) == 6
    assert versions() == [1]
    assert "hard predictions" in events("retrain")[0].message


def test_a_candidate_from_selective_labels_waits_for_a_person(model):
    rows = model.rows(6_000, **HARMFUL)
    model.append(rows.assign(y=rows.y.where(rows.p.between(0.2, 0.5))))
    model.audit()
    assert aliases() == {"champion": 1, "challenger": 2}
    assert "these figures are biased" in events("breach")[0].message
    assert "labelled selectively" in events("challenger")[0].message


def test_a_recalibration_says_when_the_log_has_lost_rows_since_the_onset(model):
    model.live(4, **HARMFUL)
    model.audit("--recalibrate", "never")
    model.log.unlink()
    model.log = model.log.with_name("next.csv")
    model.append(model.rows(10, **HARMFUL))
    assert model.audit() == []
    assert (versions(), events("retrain")) == ([1], [])
    model.live(1, **HARMFUL)
    model.audit()
    assert "holds of windows 1 to 5 (400 of 2,000 labelled rows)" in events("promoted")[0].message


def test_the_next_audit_does_not_undo_a_rollback(model):
    model.live(4, **HARMFUL)
    model.audit()
    assert aliases() == {"champion": 2}
    assert (model.run("rollback").code, aliases()) == (0, {"champion": 1})
    assert "no longer held when it last served: Coverage of" in events("rollback")[0].message
    assert (model.audit(), aliases()) == ([], {"champion": 1})
    model.live(6, **HARMFUL)
    assert {w["version"] for w in model.audit()} == {1}
    assert aliases() == {"champion": 1, "challenger": 3}


def test_rollbacks_go_further_back_each_time(model):
    model.live(1)
    for _ in range(2):
        model.audit()
        model.register()
    champions = []
    for _ in range(3):
        champions.append((model.run("rollback").code, aliases()["champion"]))
    assert champions == [(0, 2), (0, 1), (2, 1)]
    assert (model.run("rollback", "--to", 3).code, aliases()["champion"]) == (0, 3)
    assert model.run("rollback", "--to", 9).code == 2


def test_a_rebaseline_accepts_a_harmless_drift(model):
    model.live(2)
    model.live(4, **HARMLESS)
    assert model.audit()[-1]["status"] == "drift"
    assert model.run("rebaseline").code == 0
    model.live(5, **HARMLESS)
    assert {(w["version"], w["status"]) for w in model.audit()} == {(1, "ok")}
    first, second = read_history(NAME).baselines.values()
    assert second.audit.rule == first.audit.rule
    assert (second.audit.table.n, versions()) == (1_600, [1])


@pytest.mark.parametrize(("world", "message"), [({}, "no drift"), (HARMFUL, "in breach")])
def test_a_rebaseline_needs_a_harmless_drift(model, world, message):
    model.live(2, **world)
    model.audit("--recalibrate", "never")
    refused = model.run("rebaseline")
    assert refused.code == 2
    assert message in refused.err


def test_a_new_model_and_an_alias_moved_by_hand_start_their_own_evidence(model):
    model.live(2, **HARMFUL)
    assert model.audit("--recalibrate", "never")[-1]["status"] == "breach"
    model.register(**HARMFUL)
    model.live(2, **HARMFUL)
    assert [(w["version"], w["status"]) for w in model.audit()] == [(2, "ok")] * 2
    MlflowClient().set_registered_model_alias(NAME, "champion", "1")
    model.live(2)
    assert [(w["version"], w["status"]) for w in model.audit()] == [(1, "ok")] * 2


def test_there_is_nothing_to_promote_without_a_challenger(model):
    refused = model.run("promote")
    assert refused.code == 2
    assert "no @challenger" in refused.err
