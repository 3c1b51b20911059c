"""Small seeded versions of ``benchmarks.detection.false_alarms``."""

from dataclasses import replace

import numpy as np
import pytest

import conformal_monitor as cm
from benchmarks.detection.false_alarms import SETTINGS, Setting, outcomes
from conformal_monitor.core.evidence import drift
from tests.support import draw

# A generous level makes a fault show in few runs.
LEVEL, RUNS = 0.25, 32


@pytest.mark.parametrize(
    "setting",
    [s for s in SETTINGS if s.windows < 1_000 and not s.joint_delta],
    ids=lambda setting: setting.name,
)
def test_false_alerts_stay_within_the_bound(setting):
    windows = 4 if setting.segments or setting.rows > 1_000 else 25
    assert outcomes(setting, RUNS, windows, false_alarm=LEVEL)["false"] <= LEVEL * RUNS


def test_that_simulation_catches_a_test_that_takes_the_calibration_shares_as_true(monkeypatch):
    monkeypatch.setattr(drift, "pivotal_counts", lambda pool, window, shares, rng: window)
    assert outcomes(SETTINGS[0], RUNS, 25, false_alarm=LEVEL)["false"] > LEVEL * RUNS


def test_a_small_calibration_gives_no_false_alerts_over_a_year():
    seen = outcomes(Setting("a year", windows=365, rows=100, reference=200), 4)
    assert seen["false"] == 0


def test_the_bound_holds_for_a_rate_that_sits_exactly_on_its_budget(audit, rng):
    population = draw(rng, 20_000)
    budget = audit.rule.audit(*population).rate("deferral")
    breaches = 0
    for run in range(RUNS):
        monitor = cm.Monitor(audit, LEVEL, run, budgets={"deferral": budget})
        for rows in rng.integers(20_000, size=(15, 200)):
            verdict = monitor.update(population[0][rows], population[1][rows])
        breaches += "budget" in verdict.explanation
    assert breaches <= LEVEL * RUNS / 2


def test_a_selected_audit_gives_envelopes_but_is_not_tested_against(audit, rng):
    picked = audit.rule.audit(*draw(rng, 1_000, positive=(3, 3.5)))
    windows = [draw(rng, 200) for _ in range(15)]
    for selected, status in ((True, "ok"), (False, "drift")):
        monitor = cm.Monitor(replace(picked, selected=selected))
        assert [monitor.update(*window).status for window in windows][-1] == status


def test_a_leave_one_out_audit_is_monitored_against_later_windows(rng):
    monitor = cm.Monitor(cm.leave_one_out(*draw(rng, 600)))
    assert {monitor.update(*draw(rng, 200)).status for _ in range(10)} == {"ok"}
    changed = [monitor.update(*draw(rng, 200, positive=(7, 2))).status for _ in range(3)]
    assert changed[-1] == "drift"


def test_a_promise_about_few_cases_is_not_taken_for_a_long_run_promise(rng):
    # The next single case is covered with chance 70%, as promised; the long run misses over alpha.
    rule = cm.calibrate(*draw(rng, 3_000), alpha=0.1, delta=0.3, window=1)
    audit = rule.audit(*draw(rng, 3_000))
    assert audit.rate("coverage") < 0.75
    monitor = cm.Monitor(audit)
    assert not any(monitor.update(*draw(rng, 300)).broken for _ in range(10))
    assert monitor.update(*draw(rng, 1_000, positive=(3, 4))).broken == (1,)


def test_a_rule_without_a_promise_is_never_in_breach(audit, rng):
    fixed = replace(audit.rule, method="fixed").audit(*draw(rng, 1_000))
    monitor = cm.Monitor(fixed)
    verdicts = [monitor.update(*draw(rng, 500, positive=(2, 6))) for _ in range(5)]
    assert verdicts[-1].status == "drift"
    assert np.isfinite(verdicts[-1].breach_evidence)


def test_a_class_that_is_in_every_set_is_never_in_breach(rng):
    rule = cm.calibrate(*draw(rng, 500, share=0.02), always_include=[1])
    monitor = cm.Monitor(rule.audit(*draw(rng, 500)))
    for _ in range(5):
        verdict = monitor.update(*draw(rng, 500, positive=(1, 9)))
    assert (verdict.status, verdict.broken, verdict.coverage[1]) == ("drift", (), 1)
