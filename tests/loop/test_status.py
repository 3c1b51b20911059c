import pandas as pd
import pytest

from conformal_monitor.core.standing import NextStep
from conformal_monitor.loop import messages
from conformal_monitor.loop.run import Loop
from tests.loop.scenario import HARMFUL, HARMLESS, ROWS, Model


@pytest.mark.parametrize(
    ("windows", "world", "options", "expected"),
    [
        (0, {}, {}, ("no_data", "audit")),
        (3, {}, {}, ("ok", "nothing")),
        (5, HARMLESS, {}, ("drift", "rebaseline")),
        (2, HARMFUL, {}, ("breach", "await_rows")),
        (3, HARMFUL, {}, ("no_data", "reload")),
        (5, HARMFUL, {"recalibrate": "never"}, ("breach", "recalibrate")),
        (5, HARMFUL, {"promotion": "manual"}, ("breach", "promote")),
        (5, HARMFUL, {"budgets": {"deferral": 0.3}}, ("breach", "retrain")),
        (5, {}, {"budgets": {"deferral": 0.02}}, ("breach", "revise_budget")),
    ],
)
def test_each_situation_has_its_status_and_next_step(model, windows, world, options, expected):
    model.live(windows, **world).audit(**options)
    assert model.standing == expected


@pytest.mark.parametrize(("trigger", "step"), [("breach", "await_rows"), ("never", "recalibrate")])
def test_misses_that_pile_up_before_any_test_fires_are_not_nothing(model, trigger, step):
    model.live(2, positive=(3, 3.6)).audit(recalibrate=trigger, false_alarm=1e-40)
    assert (model.standing, model.alerts) == (("ok", step), [])
    assert "Class 1 has missed" in messages.next_step(model.history.standing, "churn")


def test_a_recalibration_that_is_handed_on_is_the_next_step(model):
    need = model.live(5, **HARMFUL).run(lambda loop: Loop.audit(loop, recalibrate=False))
    assert (need.ready, model.standing) == (True, ("breach", "await_recalibration"))


def test_an_empty_day_after_good_ones_is_no_pass():
    model = Model(rows=None, time="t", every="1d", complete_until="2025-01-04")
    days = pd.to_datetime(["2025-01-01", "2025-01-02"]).repeat(ROWS)
    assert model.append(model.rows(2 * ROWS).assign(t=days)).audit()[-1] == (1, "no_data")
    assert model.standing == ("no_data", "check_data")


def test_a_breach_under_a_retired_version_stands_until_servers_move_on(model):
    model.append(model.rows(6 * ROWS, **HARMFUL).assign(rule_id=model.rule(1).rule_id)).audit()
    for _ in range(2):
        assert (model.aliases["champion"], model.standing) == (2, ("breach", "reload"))
        model.audit()
    model.append(model.rows(ROWS, **HARMFUL).assign(rule_id=model.rule(2).rule_id)).audit()
    assert model.standing[0] == "ok"


def test_silence_is_no_pass_and_labels_get_their_delay():
    now = pd.Timestamp.now("UTC")
    model = Model(rows=None, time="t", every="1d", stale_after="2d", label_delay="4d")
    model.append(model.rows(50).assign(t=now - pd.Timedelta(days=5)))
    for _ in range(2):
        model.audit()
        assert model.standing == ("no_data", "check_data")
    model.append(model.rows(50).assign(t=now, y=None)).audit()
    assert [alert.kind for alert in model.alerts] == ["no_data", "data_resumed"]


def test_every_step_has_its_words(model):
    model.live(1).audit()
    standing = model.history.standing
    steps = [type(standing)(**vars(standing) | {"step": step}) for step in NextStep]
    assert len({messages.next_step(each, "churn") for each in steps}) == len(NextStep)
