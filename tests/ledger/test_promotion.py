from mlflow import MlflowClient

from conformal_monitor.tracking.ledger.reader import read_history
from tests.ledger.scenario import HARMFUL, HARMLESS, NAME, aliases, events, versions


def test_manual_promotion_makes_one_challenger_and_waits(model):
    model.live(5, **HARMFUL)
    assert {w["version"] for w in model.audit("--promotion", "manual")} == {1}
    assert (aliases(), versions()) == ({"champion": 1, "challenger": 2}, [1, 2])
    assert len(events("challenger")) == 1
    promoted = model.run("promote")
    assert (promoted.code, aliases()) == (0, {"champion": 2})
    assert "deferral" in promoted.out
    model.live(2, **HARMFUL)
    assert [(w["version"], w["status"]) for w in model.audit()] == [(2, "ok")] * 2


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
