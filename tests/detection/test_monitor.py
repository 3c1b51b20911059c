import json
import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.verdict import Verdict
from tests.support import draw, draw_classes


def feed(monitor, rng, windows, rows=200, **law):
    return [monitor.update(*draw(rng, rows, **law)) for _ in range(windows)]


def first_alert(verdicts):
    return next(verdict for verdict in verdicts if verdict.status != "ok")


def stored(value):
    return json.loads(json.dumps(value, allow_nan=False))


def test_a_harmful_change_is_a_breach_that_names_class_rates_and_onset(audit, rng):
    monitor = cm.Monitor(audit)
    assert {verdict.status for verdict in feed(monitor, rng, 20)} == {"ok"}
    verdicts = feed(monitor, rng, 4, positive=(2.5, 4))
    last = verdicts[-1]
    assert first_alert(verdicts).window == 21
    assert (last.status, last.broken, last.onset) == ("breach", (1,), 21)
    assert last.breach_evidence > last.breach_alarm
    assert re.fullmatch(
        r"Coverage of class 1 is [\d.]+% since window 21 \(\d+ of \d+\), against a promise of "
        r"at least 90%, as of window 2\d\.",
        last.explanation,
    )


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ({"positive": (6, 3)}, "surer of class 1"),
        ({"negative": (6, 21)}, "varies less on class 0"),
    ],
)
def test_a_harmless_change_is_drift_that_says_which_way(audit, rng, law, words):
    monitor = cm.Monitor(audit)
    feed(monitor, rng, 10)
    alert = first_alert(feed(monitor, rng, 4, **law))
    assert (alert.status, alert.onset) == ("drift", 11)
    assert f"{words} since window 11" in alert.explanation
    now, before = map(float, re.findall(r"([\d.]+)%", alert.explanation))
    assert now > before + 15


def test_a_status_stays_until_a_new_baseline_which_keeps_breach_evidence(audit, rng):
    monitor = cm.Monitor(audit)
    feed(monitor, rng, 3, positive=(7, 2))
    assert feed(monitor, rng, 5)[-1].status == "drift"
    assert feed(monitor.rebaselined(audit), rng, 1)[0].status == "ok"
    feed(monitor, rng, 4, positive=(2, 4))
    accepted = audit.rule.audit(*draw(rng, 1_000, positive=(2, 4)))
    verdict = feed(monitor.rebaselined(accepted), rng, 1, rows=5)[0]
    assert (verdict.status, verdict.drifted, verdict.window) == ("breach", False, 13)


@pytest.mark.parametrize("rows", [50, 1])
def test_a_one_class_window_audits_that_class_and_has_no_data_on_the_other(audit, rng, rows):
    verdict = cm.Monitor(audit).update(*draw(rng, rows, share=0))
    assert verdict.status == "ok"
    assert verdict.coverage[0] is not None
    assert verdict.coverage[1] is None


@pytest.mark.parametrize("window", [([], []), ([0.2, 0.9], [None, np.nan])])
def test_a_window_without_labels_is_neither_a_pass_nor_an_alarm(audit, window):
    verdict = cm.Monitor(audit).update(*window)
    assert (verdict.status, verdict.coverage) == ("no_data", {0: None, 1: None})
    assert "nothing was tested" in verdict.explanation


def test_saturated_scores_over_cover_without_an_alarm(rng):
    def tree(rows):
        p, y = draw(rng, rows)
        return np.round(2 * p) / 2, y

    monitor = cm.Monitor(cm.calibrate(*tree(1_000)).audit(*tree(1_000)))
    verdicts = [monitor.update(*tree(200)) for _ in range(60)]
    assert {verdict.status for verdict in verdicts} == {"ok"}
    assert np.mean([verdict.coverage[0] for verdict in verdicts]) > 0.97


def test_the_same_rows_and_seed_give_the_same_verdicts_in_any_row_order(audit, rng):
    p, y = draw(rng, 200, positive=(3, 3.5))
    again = cm.Monitor(audit).update(p[::-1], y[::-1])
    assert cm.Monitor(audit).update(p, y).to_dict() == again.to_dict()
    assert cm.Monitor(audit, seed=1).update(p, y).drift_evidence != again.drift_evidence


def test_drift_in_a_rare_class_names_it_and_a_new_prevalence_is_only_a_notice(rng):
    audit = cm.calibrate(*draw(rng, 5_000, 0.02)).audit(*draw(rng, 5_000, 0.02))
    alert = first_alert(feed(cm.Monitor(audit), rng, 20, 500, share=0.02, positive=(2.5, 4)))
    assert "class 1" in alert.explanation
    verdicts = feed(cm.Monitor(audit), rng, 30, 500, share=0.06)
    assert {verdict.status for verdict in verdicts} == {"ok"}
    (notice,) = (notice for verdict in verdicts for notice in verdict.notices)
    assert notice.startswith("The class mix has changed: class 1")


def test_a_million_clean_rows_do_not_drift_from_a_small_audit(rng):
    audit = cm.calibrate(*draw(rng, 200)).audit(*draw(rng, 200))
    verdict = cm.Monitor(audit).update(*draw(rng, 1_000_000))
    assert not verdict.drifted
    envelope = verdict.to_frame().loc["deferral"]
    assert envelope.high - envelope.low > 30_000


def test_windows_of_a_hundred_million_rows_give_finite_and_correct_evidence(audit, rng):
    binning = audit.rule.binning
    codes, view = np.indices((2, binning.n_views)).reshape(2, -1)
    steady = audit.counts.views[:2] / audit.counts.rows
    moved = steady.copy()
    at = np.flatnonzero(steady[1])[[2, -2]]
    moved[1, at] += [0.0005, -0.0005]
    monitor = cm.Monitor(audit)
    *quiet, changed = (
        monitor.update_counts(binning.tally(codes, view, rng.multinomial(10**8, law.ravel())), t)
        for t, law in enumerate([steady] * 4 + [moved], 1)
    )
    assert {verdict.status for verdict in quiet} == {"ok"}
    assert (changed.status, changed.onset) == ("drift", 5)
    assert "class 1" in changed.explanation
    assert all(map(math.isfinite, (changed.drift_evidence, changed.breach_evidence)))
    stored(monitor.state())


def test_a_tiny_window_is_called_weak_and_its_evidence_is_carried_forward(audit):
    monitor = cm.Monitor(audit)
    verdict = monitor.update([0.6] * 7 + [0.01], [1] * 8)
    assert verdict.status == "ok"
    assert re.search(r"weak .* 7 of its 8 .* \d to 8 is normal", verdict.notices[-1])
    later = [monitor.update([0.6] * 5 + [0.01] * 3, [1] * 8) for _ in range(12)]
    assert later[0].status == "ok"
    assert later[-1].status == "breach"


@pytest.mark.parametrize(
    ("budgets", "words"),
    [
        ({"wrong_singleton": 0.02}, "Wrong singleton is .* budget of at most 2%"),
        ({"purity:1": 0.97}, "Purity of class 1 is .* budget of at least 97%"),
        ({cm.KPI.from_cells("misses", [("10", 1)]): 0.005}, "Misses is .* at most 0.5%"),
    ],
)
def test_a_broken_budget_is_a_breach_that_blames_no_promise(audit, rng, budgets, words):
    verdict = feed(cm.Monitor(audit, budgets=budgets), rng, 15)[-1]
    assert (verdict.status, verdict.broken) == ("breach", ())
    assert re.match(words, verdict.explanation)


def test_a_budget_that_is_kept_stays_silent(audit, rng):
    monitor = cm.Monitor(audit, budgets={"deferral:0": 0.5, "singleton": 0.5})
    assert feed(monitor, rng, 15)[-1].status == "ok"


def test_the_envelope_rule_fires_on_one_window_and_cries_wolf(audit, rng):
    verdict = feed(cm.Monitor(audit, alarm="envelope"), rng, 1, positive=(2, 4))[0]
    assert (verdict.status, verdict.broken) == ("breach", (1,))
    assert (
        "against an envelope of"
        in first_alert(feed(cm.Monitor(audit, alarm="envelope"), rng, 100)).explanation
    )


def test_fifty_classes_work_and_the_changed_one_is_named(rng):
    rule = cm.calibrate(*draw_classes(rng, 6_000, 50), joint_delta=True)
    monitor = cm.Monitor(rule.audit(*draw_classes(rng, 6_000, 50)))
    assert monitor.update(*draw_classes(rng, 2_000, 50)).status == "ok"
    proba, y = draw_classes(rng, 2_000, 50)
    proba[y == 37] = rng.permuted(proba[y == 37], axis=1)
    verdict = monitor.update(proba, y)
    assert verdict.broken == (37,)
    assert len(json.dumps(monitor.state())) < 100_000


def test_larger_sets_are_drift_though_the_true_class_scores_as_before(rng):
    def scores(rows, rivals):
        y = rng.integers(4, size=rows)
        return rng.normal(size=(rows, 4)) + rivals * (1 - np.eye(4)[y]), y

    rule = cm.calibrate(*scores(2_000, 3), own_scores=True)
    monitor = cm.Monitor(rule.audit(*scores(2_000, 3)))
    assert (
        "larger sets" in first_alert(monitor.update(*scores(400, 2)) for _ in range(4)).explanation
    )


def regional(rng, **law_in_the_north):
    region = rng.choice(["north", "south", "west"], 600, p=[0.05, 0.5, 0.45])
    p, y = draw(rng, 600)
    north = region == "north"
    p[north], y[north] = draw(rng, north.sum(), **law_in_the_north)
    return p, y, pd.DataFrame({"region": region})


def test_a_change_in_one_small_segment_is_named(audit, rng):
    monitor = cm.Monitor(audit)
    for _ in range(15):
        monitor.update(*regional(rng))
    alert = first_alert(monitor.update(*regional(rng, negative=(4, 6))) for _ in range(5))
    assert alert.explanation.startswith("Where region is north, the model is less sure of class 0")
    assert (alert.status, alert.drifted) == ("drift", False)
    assert [s.status for s in alert.segments] == ["drift", "ok", "ok"]
    assert sum(s.table.n for s in alert.segments) == 600


def test_a_segment_that_was_always_poorly_covered_breaks_no_promise(audit, rng):
    poor = {"negative": (4, 6)}
    parts = [regional(rng, **poor) for _ in range(4)]
    p, y = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
    monitor = cm.Monitor(cm.calibrate(p[:1_200], y[:1_200]).audit(p[1_200:], y[1_200:]))
    verdicts = [monitor.update(*regional(rng, **poor)) for _ in range(20)]
    assert np.mean([v.segments[0].table.rate("coverage", 0) for v in verdicts]) < 0.75
    assert verdicts[-1].status == "ok"


def test_a_monitor_resumed_at_every_window_gives_the_same_verdicts(audit, rng):
    budgets = {"deferral": 0.3}
    whole = cm.Monitor(audit, budgets=budgets)
    state = stored(whole.state())
    for window in range(12):
        p, y, segments = regional(rng, **({"negative": (7, 2)} if window > 5 else {}))
        resumed = cm.Monitor(audit, budgets=budgets, state=state)
        assert resumed.watch(p) == whole.watch(p)
        verdict = whole.update(p, y, segments)
        assert resumed.update(p, y, segments) == verdict
        assert Verdict.from_dict(stored(verdict.to_dict()), audit) == verdict
        state = stored(resumed.state())
    assert verdict.status != "ok"


def test_a_pickled_monitor_resumes_with_its_settings_and_evidence(audit, rng):
    monitor = cm.Monitor(audit, 0.01, 5, budgets={"wrong_singleton": 0.02})
    monitor.watch(draw(rng, 200)[0])
    monitor.update(*regional(rng))
    resumed, window = pickle.loads(pickle.dumps(monitor)), regional(rng)
    assert resumed.update(*window) == monitor.update(*window)
    assert resumed.state() == monitor.state()


def test_a_state_loads_under_other_settings_and_a_lifted_budget_clears_its_breach(audit, rng):
    monitor = cm.Monitor(audit, budgets={"wrong_singleton": 0.01})
    assert feed(monitor, rng, 5)[-1].status == "breach"
    relaxed = cm.Monitor(audit, 0.01, 7, budgets={"wrong_singleton": 0.3}, state=monitor.state())
    assert feed(relaxed, rng, 1)[0].status == "ok"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda a: cm.Monitor(a.rule), "needs an audit"),
        (lambda a: cm.Monitor(a, false_alarm=5), "false_alarm must be"),
        (lambda a: cm.Monitor(a, alarm="loud"), "Unknown alarm"),
        (lambda a: cm.Monitor(a, budgets={"deferal": 0.4}), "Unknown KPI"),
        (lambda a: cm.Monitor(a, budgets={"deferral:7": 0.4}), "unknown class '7'"),
        (lambda a: cm.Monitor(a, budgets={"deferral": 40}), "between 0 and 1"),
        (lambda a: cm.Monitor(a).update([0.5], [1], {"r": ["a", "b"]}), "one value a row"),
        (lambda a: cm.Monitor(a, state=cm.Monitor(a).state() | {"mix": {}}), "damaged"),
        (lambda a: cm.Monitor(a, state=cm.Monitor(a).state() | {"rule_id": "r0"}), "belongs to"),
        (lambda a: [m.update_counts(a.counts, 3) for m in [cm.Monitor(a)] * 2], "each window once"),
    ],
)
def test_bad_input_names_its_cause(audit, attempt, message):
    with pytest.raises(cm.InputError, match=message):
        attempt(audit)
