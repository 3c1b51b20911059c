"""The monitor with whole windows as the unit."""

import json
import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy.special import expit

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.evidence.ranks import chance_of_losing_so_few
from conformal_monitor.core.verdict import Verdict

DAY = timedelta(days=1)


def day(rng, rows=1000, effect=0.3, harm=(0, 0), share=0.4):
    """Each class's logit has the day's own luck, and ``harm`` moves it the wrong way."""
    y = (rng.random(rows) < share).astype(int)
    luck = effect * rng.normal(size=2) + np.multiply(harm, [1, -1])
    return expit(rng.normal(size=rows) + luck[y] + 2 * y - 1), y


def days(rng, count=28, **options):
    p, y = map(np.concatenate, zip(*(day(rng, **options) for _ in range(count)), strict=True))
    return p, y, np.arange(len(y)) * count // len(y)


def audited(rng, count=28, **options):
    p, y, group = days(rng, count, **options)
    rule = cm.calibrate(p[::2], y[::2], groups=group[::2])
    return rule.audit(p[1::2], y[1::2], groups=group[1::2])


def run(monitor, rng, count, **options):
    return [monitor.update(*day(rng, **options)) for _ in range(count)]


def wait(verdicts, status=("drift", "breach")):
    return next((at for at, v in enumerate(verdicts, 1) if v.status in status), np.inf)


def test_day_effects_alert_by_rows_but_not_by_windows(rng):
    alerts, outside, notices = {"row": [], "auto": []}, [], []
    for _ in range(8):
        audit = audited(rng)
        for unit, count in (("row", 10), ("auto", 40)):
            verdicts = run(cm.Monitor(audit, unit=unit), rng, count)
            alerts[unit].append(verdicts[-1].status != "ok")
        notices += [notice for v in verdicts for notice in v.notices]
        outside += [not c.inside for v in verdicts[::2] for c in v.comparisons[:3]]
    assert sum(alerts["row"]) == 8
    assert sum(alerts["auto"]) <= 1
    assert 0.02 < np.mean(outside) < 0.08
    assert len(notices) <= 1


def test_a_weekend_that_a_shuffled_reference_could_not_show_is_no_drift(rng):
    for _ in range(4):
        monitor = cm.Monitor(replace(audited(rng, effect=0), groups=None), span=DAY)
        for at in range(22):
            easier = -0.5 * (at % 7 >= 5)
            verdict = monitor.update(*day(rng, 20_000, effect=0, harm=(easier, easier)))
        assert verdict.status == "ok"


def test_harm_is_a_breach_of_its_class_within_days(rng):
    waits = []
    for _ in range(7):
        monitor = cm.Monitor(audited(rng))
        calm = run(monitor, rng, 10)[-1].unit.variation.of("coverage:1")
        verdicts = run(monitor, rng, 10, harm=(0, 1.5))
        assert verdicts[-1].unit.variation.of("coverage:1") < 1.5 * calm
        waits.append(wait(verdicts, ["breach"]))
        assert verdicts[-1].broken == (1,)
        assert abs(verdicts[-1].onset - 11) <= 1
    assert np.median(waits) <= 5


def test_one_wild_day_is_no_alert(rng):
    monitor = cm.Monitor(audited(rng))
    verdicts = run(monitor, rng, 10) + run(monitor, rng, 1, harm=(0, 4)) + run(monitor, rng, 10)
    assert verdicts[-1].status == "ok"
    assert not verdicts[10].to_frame().loc["coverage:1", "inside"]


def test_a_collapse_from_the_first_window_is_found_without_any_history(rng):
    monitor = cm.Monitor(replace(audited(rng, effect=0), groups=None), span=DAY)
    assert wait(run(monitor, rng, 5, effect=0, harm=(0, 2.5)), ["breach"]) <= 3


def test_a_model_that_improves_has_drifted_and_breaks_nothing(rng):
    monitor = cm.Monitor(audited(rng))
    verdict = run(monitor, rng, 25, harm=(-1.5, 0))[-1]
    assert verdict.status == "drift"
    assert "is surer of class 0 since window 1" in verdict.explanation


def test_a_new_class_mix_is_a_notice_and_can_break_a_budget(rng):
    audit = audited(rng, effect=0.1)
    verdicts = run(cm.Monitor(audit), rng, 25, effect=0.1, share=0.1)
    assert verdicts[-1].status == "ok"
    [notice] = [notice for v in verdicts for notice in v.notices]
    assert "The class mix has changed: class 1 is" in notice
    tight = cm.Monitor(audit, budgets={"deferral": audit.rate("deferral") / 2})
    assert wait(run(tight, rng, 6, effect=0.1), ["breach"]) <= 5


def test_a_segment_is_tested_against_its_own_windows(rng):
    monitor, region = cm.Monitor(audited(rng)), np.repeat(["small", "large"], [150, 2850])
    for at in range(55):
        parts = day(rng, 150, harm=(2 * (at >= 40), 0)), day(rng, 2850)
        verdict = monitor.update(*map(np.concatenate, zip(*parts, strict=True)), {"region": region})
        assert at >= 40 or verdict.status == "ok"
    assert {s.value: s.status for s in verdict.segments} == {"large": "ok", "small": "drift"}


def test_the_notice_before_labels_ignores_day_effects_and_finds_a_change(rng):
    monitor = cm.Monitor(audited(rng))
    assert not any(monitor.watch(day(rng)[0]) for _ in range(30))
    notices = [monitor.watch(day(rng, harm=(2, -2))[0]) for _ in range(8)]
    assert "have changed since window 31" in next(filter(None, notices))


def test_many_classes_some_of_them_rare(rng):
    shares = np.geomspace(1, 0.01, 12) / np.geomspace(1, 0.01, 12).sum()

    def draw(rows, harm=0.0):
        y = rng.choice(12, rows, p=shares)
        logits = rng.normal(size=(rows, 12))
        logits[np.arange(rows), y] += 3 + 0.3 * rng.normal(size=12)[y] - harm * (y == 2)
        return np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True), y

    p, y = map(np.concatenate, zip(*(draw(600) for _ in range(28)), strict=True))
    group, known = np.arange(len(y)) // 600, {"always_include": range(12), "joint_delta": True}
    rule = cm.calibrate(p[::2], y[::2], groups=group[::2], **known)
    monitor = cm.Monitor(rule.audit(p[1::2], y[1::2], groups=group[1::2]))
    assert [monitor.update(*draw(600)) for _ in range(20)][-1].status == "ok"
    assert [monitor.update(*draw(600, 2)) for _ in range(10)][-1].broken == (2,)


@pytest.mark.parametrize("span", [timedelta(hours=2), timedelta(weeks=1), 100])
def test_windows_of_another_length_than_the_groups(rng, span):
    p, y, group = days(rng)
    sample = Sample.of(p, y, groups=group, span=DAY)
    rule = cm.calibrate(p[::2], y[::2], groups=group[::2])
    monitor = cm.Monitor(sample.take(np.arange(1, len(y), 2)).audit(rule), span=span)
    size = span if isinstance(span, int) else round(1200 * (span / DAY))

    def last_of(count, **options):
        p, y, _ = days(rng, max(count * size // 1200, 1), rows=1200, **options)
        cuts = range(0, len(y), size)
        return [monitor.update(p[at : at + size], y[at : at + size]) for at in cuts][-1]

    assert last_of(20 if size > 1200 else 96).status == "ok"
    assert last_of(8 if size > 1200 else 24, harm=(0, 2.5)).broken == (1,)


def test_the_unit_and_its_reason(rng):
    grouped = audited(rng)
    plain = replace(grouped, groups=None)
    steady = audited(rng, effect=0)
    cases = [
        (cm.Monitor(plain), "row", "nothing in the reference"),
        (cm.Monitor(steady, span=500), "row", "nothing in the reference"),
        (cm.Monitor(grouped, unit="row"), "row", "the option unit"),
        (cm.Monitor(plain, span=DAY), "window", "still being learned"),
        (cm.Monitor(grouped, span=1000), "window", "varies between them by up to"),
    ]
    for monitor, name, words in cases:
        assert monitor.unit.name == name
        assert words in monitor.unit.sentence(monitor.audit)
    with pytest.raises(cm.InputError, match="Unknown unit"):
        cm.Monitor(plain, unit="day")


def test_a_stored_monitor_and_its_verdicts_resume_exactly(rng):
    audit = audited(rng)
    audit = cm.Audit.from_dict(json.loads(json.dumps(audit.to_dict())), audit.rule)
    options = {"budgets": {"deferral": 0.9}}
    steady, resumed = cm.Monitor(audit, **options), cm.Monitor(audit, **options)
    for at in range(12):
        p, y = day(rng, harm=(0, 2 * (at > 4)))
        rows = p, y, np.arange(len(y)) % 2
        resumed = cm.Monitor(audit, **options, state=json.loads(json.dumps(resumed.state())))
        assert steady.watch(p) == resumed.watch(p)
        verdict = steady.update(*rows)
        assert resumed.update(*rows) == verdict
        stored = Verdict.from_dict(json.loads(json.dumps(verdict.to_dict())), audit)
        assert stored.comparisons == verdict.comparisons
    assert pickle.loads(pickle.dumps(steady)).state() == steady.state()


def test_the_state_stops_growing(rng):
    monitor = cm.Monitor(audited(rng))
    sizes = []
    for _ in range(2):
        run(monitor, rng, 200, rows=100)
        sizes.append(len(json.dumps(monitor.state())))
    assert sizes[1] < 1.05 * sizes[0] < 20_000


def test_a_state_of_format_1_goes_on_by_rows_until_its_next_baseline(rng):
    audit = replace(audited(rng), groups=None)
    old = cm.Monitor(audit)
    assert run(old, rng, 3, harm=(0, 2))[-1].status == "breach"
    state = {key: value for key, value in old.state().items() if key not in ("unit", "dispersion")}
    monitor = cm.Monitor(audit, span=DAY, state=state | {"format_version": 1})
    rows = day(rng)
    verdict, expected = monitor.update(*rows), old.update(*rows)
    assert verdict == replace(expected, unit=verdict.unit)
    assert (verdict.status, verdict.unit.name) == ("breach", "row")
    assert monitor.rebaselined(audit).unit.name == "window"
    assert monitor.succeeded_by(audit).unit.name == "window"
    switched = cm.Monitor(audit, unit="window", state=state).update(*rows)
    assert (switched.status, switched.unit.name) == ("breach", "window")


def mended(audit, rng, position, **options):
    """A few new days' audit of the rule with one class's threshold calibrated again."""
    p, y, group = days(rng, 3, **options)
    sample = Sample.of(p, y, groups=group)
    fresh = sample.calibrate(audit.rule.requests)
    entries = list(audit.rule.by_class)
    entries[position] = fresh.by_class[position]
    rule = replace(fresh, by_class=tuple(entries))
    rule = replace(rule, calibration_counts=rule.count(p, y))
    return replace(sample.audit(rule), selected=True)


@pytest.mark.parametrize("unit", ["row", "window"])
def test_a_successor_keeps_the_breach_of_a_class_that_was_not_repaired(rng, unit):
    harmed = {"effect": 0, "harm": (1, 1)}
    monitor = cm.Monitor(audited(rng, effect=0), unit=unit)
    assert set(run(monitor, rng, 8, **harmed)[-1].broken) == {0, 1}
    successor = monitor.succeeded_by(mended(monitor.audit, rng, 1, **harmed))
    successor = cm.Monitor(successor.audit, unit=unit, state=successor.state())
    verdict = run(successor, rng, 3, **harmed)[-1]
    assert (verdict.window, verdict.broken, verdict.drifted) == (11, (0,), False)
    assert verdict.breach_evidence > 5


def test_a_successor_knows_how_windows_vary_and_what_an_unchanged_class_was_like(rng):
    monitor = cm.Monitor(audited(rng, effect=0.15))
    run(monitor, rng, 15, effect=0.15)
    audit = mended(monitor.audit, rng, 1, effect=0.15)
    successor = cm.Monitor(audit, state=monitor.succeeded_by(audit).state())
    assert cm.Monitor(audit).unit.learning
    assert not successor.unit.learning
    better = {"effect": 0.15, "harm": (-1.5, 0)}
    assert run(successor, rng, 6, **better)[-1].status == "drift"
    assert run(cm.Monitor(audit), rng, 6, **better)[-1].status == "ok"


def test_the_bound_from_ranks_holds_and_is_met_by_a_run_of_records():
    from scipy.stats import mannwhitneyu

    rest = np.arange(20.0)
    for inside in ([21, 22, 23], [15.5, 18.5, 30], [3.5, 9.5, 17.5]):
        exact = mannwhitneyu(inside, rest, alternative="greater", method="exact")
        lost = np.array([60 - exact.statistic])
        [bound] = chance_of_losing_so_few(lost, np.array([3]), np.array([20]))
        assert exact.pvalue * (1 - 1e-9) <= bound <= exact.pvalue * (8 if lost[0] else 1.001)
