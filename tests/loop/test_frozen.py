"""The default strategy: thresholds change rarely, and class by class."""

import json

import numpy as np
import pytest
from scipy import stats

import conformal_monitor as cm
from benchmarks.row_source import RowSource
from conformal_monitor.core.calibration import Sample
from conformal_monitor.loop.memory import replay
from conformal_monitor.settings.combined import Settings
from tests.loop.scenario import Model
from tests.support import draw, draw_classes

HARM = {"positive": (2.5, 4)}
MORE_HARM = {"positive": (1.5, 5)}


def played(*phases, seed=3, rows=200, **options):
    """The history of so many windows of each law, after a reference of 2,000 rows."""
    rng = np.random.default_rng(seed)
    audit = cm.calibrate(*draw(rng, 1_000)).audit(*draw(rng, 1_000))
    parts = [draw(rng, windows * rows, **law) for windows, law in phases]
    sample = Sample.of(*map(np.concatenate, zip(*parts, strict=True)), classes=(0, 1))
    return replay(audit, RowSource(sample, 0, rows), Settings(rows=rows, **options))


def rules(history):
    return [baseline.audit.rule for baseline in history.baselines.values()]


def events(history, *kinds):
    return [event for event in history.events if event.kind in kinds]


def coverage(history, label):
    covered, cases = np.sum([w.verdict.table.count("coverage", label) for w in history.windows], 0)
    return covered / cases


def is_plain(entry):
    return entry.u == cm.ssbc(entry.n).u


def test_one_lasting_change_costs_one_plain_repair_of_its_own_class():
    history = played((10, {}), (30, HARM))
    (first, second), (promoted,) = rules(history), events(history, "promoted")
    assert promoted.details["first_window"] == 11
    assert second.by_class[0] == first.by_class[0]
    assert is_plain(second.by_class[1])
    assert stats.beta.sf(1 - second.thresholds[1], *HARM["positive"]) > 0.9


def test_a_stream_that_does_not_change_keeps_its_rule():
    changed = sum(len(rules(played((100, {}), seed=seed))) > 1 for seed in range(12))
    # A repair is right where the calibration was unlucky, as up to 19% of them are.
    assert changed <= 3


def test_among_many_classes_chance_alone_repairs_none():
    rng = np.random.default_rng(0)
    rule = cm.calibrate(*draw_classes(rng, 13_500, 300, signal=5))
    audit = rule.audit(*draw_classes(rng, 6_000, 300, signal=5))
    sample = Sample.of(*draw_classes(rng, 24_000, 300, signal=5))
    history = replay(audit, RowSource(sample, 0, 3_000), Settings(rows=3_000))
    assert not [e for e in events(history, "promoted") if "debt" in e.details["causes"].values()]


def test_a_healthy_class_keeps_its_evidence():
    """Class 0 slips, and then pauses. The evidence against it must outlive class 1's repair."""
    history = played((5, {"negative": (2.7, 7)}), (8, {"share": 1} | MORE_HARM))
    repaired = events(history, "promoted")[0]
    assert list(repaired.details["causes"]) == ["1"]
    after = history.windows[repaired.window].verdict
    afresh = cm.Monitor(after.audit).update_counts(after.counts, after.window)
    before = history.windows[4].verdict
    assert after.breach_evidence == pytest.approx(before.breach_evidence, abs=0.05)
    assert afresh.breach_evidence < before.breach_evidence - 0.3


def test_nobody_waits_for_a_class_that_has_vanished():
    history = played((3, {}), (20, {"share": 0, "negative": (4, 5)}), (5, {"negative": (4, 5)}))
    first, second = rules(history)[:2]
    assert events(history, "promoted")[0].window <= 8
    assert second.by_class[1] == first.by_class[1]
    assert {w.verdict.status for w in history.windows[-5:]} == {"ok"}


def test_a_class_that_owes_too_much_is_repaired_without_an_alert():
    history = played((10, {}), (40, {"positive": (3.4, 3.3)}), false_alarm=1e-30)
    (promoted,) = events(history, "promoted")
    assert not events(history, "breach", "drift", "waiting")
    assert promoted.details["causes"] == {"1": "debt"}
    assert "Class 1 had missed more cases than its promise allows" in promoted.message


def test_a_sudden_change_is_alerted_before_a_debt_repairs_it():
    history = played((3, {}), (6, HARM), rows=2_000, unit="window")
    assert [event.kind for event in events(history, "breach", "promoted")] == ["breach", "promoted"]


def test_a_second_change_is_repaid_and_then_the_caution_is_given_back():
    history = played((10, {}), (10, HARM), (150, MORE_HARM))
    harmed = [rule.by_class[1] for rule in rules(history)]
    assert is_plain(harmed[1])
    assert harmed[2].u < cm.ssbc(harmed[2].n).u / 2
    assert harmed[2].alpha == 0.1
    assert events(history, "promoted")[-1].details["causes"] == {"1": "caution"}
    assert is_plain(harmed[-1])
    assert coverage(history, 1) >= 0.9
    assert len({rule.thresholds[0] for rule in rules(history)}) == 1


def test_without_repaying_every_version_is_plain():
    history = played((10, {}), (10, HARM), (20, MORE_HARM), repay=False)
    assert len(rules(history)) > 2
    assert all(is_plain(entry) for rule in rules(history) for entry in rule.by_class)


def test_caution_is_given_back_when_a_change_passes():
    history = played((5, {}), (15, MORE_HARM), (60, {}))
    deferral = [window.verdict.table.rate("deferral") for window in history.windows]
    assert np.mean(deferral[-10:]) < 0.2 < 0.5 < np.mean(deferral[15:20])
    assert coverage(history, 1) >= 0.9


def test_fresh_only_keeps_the_new_promise_as_often_as_delta_says():
    broken, runs = 0, 40
    for seed in range(runs):
        history = played((2, HARM), seed=seed, rows=1_000, fresh_only=True)
        (promoted,), audit = events(history, "promoted"), history.baselines[2].audit
        assert (promoted.details["first_window"], promoted.details["fresh_only"]) == (2, True)
        assert not audit.selected
        broken += stats.beta.cdf(1 - audit.rule.thresholds[1], *HARM["positive"]) > 0.1
    assert broken <= stats.binom.ppf(0.99, runs, 0.1)


def test_a_broken_budget_alone_never_recalibrates():
    history = played((8, {}), budgets={"wrong_singleton": 0.01})
    assert (history.standing.status, len(rules(history))) == ("breach", 1)


def test_a_class_with_too_few_cases_is_waited_for_by_name():
    history = played((8, {"share": 0.012, "positive": (1, 9)}))
    assert "more cases of class 1" in events(history, "waiting")[0].message
    assert history.standing.step == "await_rows"


def test_a_retry_uses_only_rows_after_the_refusal():
    model = Model(budgets={"deferral": 0.3}, retry_after=3)
    model.live(3, **HARM).audit()
    (refused,) = model.events("retrain")
    model.live(4, **HARM).audit(budgets={})
    (promoted,) = model.events("promoted")
    assert promoted.details["first_window"] == refused.window + 1
    assert promoted.window == refused.window + 3


def test_a_cool_down_holds_back_only_recalibrated_versions():
    first, second = events(played((5, HARM), (15, MORE_HARM), cool_down=8), "promoted")[:2]
    assert first.window <= 5
    assert second.window == first.window + 8


@pytest.mark.parametrize(("windows", "expected"), [(2, "waiting"), (9, "promoted")])
def test_force_takes_the_latest_windows_that_are_enough(model, windows, expected):
    model.live(windows).audit()
    assert model.recalibrate(force=True).outcome == expected
    assert [event.details["first_window"] for event in model.events("promoted")] in ([], [7])


def test_the_state_does_not_grow_with_the_windows():
    model = Model(rows=30)
    sizes = []
    for rows in (70 * 30, 200 * 30):
        model.append(model.rows(rows)).audit()
        sizes.append(len(json.dumps(model.ledger.state().recalibrator)))
    assert sizes[1] < 1.15 * sizes[0]
