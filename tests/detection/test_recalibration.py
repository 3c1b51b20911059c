import json

import numpy as np
import pytest
from scipy import stats

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.settings.combined import make_settings
from tests.support import draw

HARM = {"positive": (2.5, 4)}
MORE_HARM = {"positive": (1.5, 5)}


class Loop:
    """Drives a recalibrator as the audit job does, through its stored state at every window."""

    def __init__(self, audit, rng, **options):
        self.settings, self.rng, self.windows = make_settings(**options), rng, []
        self.monitor = self.settings.monitor(audit)
        self.recalibrator = self.settings.recalibrator()
        self.recalibrator.start(audit, recalibrated=False)

    def feed(self, windows, rows=200, **law):
        for _ in range(windows):
            self.windows.append(draw(self.rng, rows, **law))
            counts = self.monitor.audit.rule.count(*self.windows[-1])
            self.recalibrator.observe(self.monitor.update_counts(counts, len(self.windows)))
            state = json.loads(json.dumps(self.recalibrator.state()))
            self.recalibrator = self.settings.recalibrator(state)
        return self.recalibrator.need()

    def propose(self, need):
        chosen = self.windows[need.first_window - 1 : need.last_window]
        rows = Sample.of(*map(np.concatenate, zip(*chosen, strict=True)), classes=(0, 1))
        return self.recalibrator.propose(need, rows)

    def promote(self, need):
        audit = self.propose(need).audit
        self.monitor = self.settings.monitor(audit)
        self.recalibrator.start(audit, recalibrated=True)
        return audit.rule.by_class

    def until_ready(self, most=60, **law):
        needs = (self.feed(1, **law) for _ in range(most))
        return next((need for need in needs if need is not None and need.ready), None)


def test_a_breach_waits_for_rows_since_its_onset_and_then_restores_coverage(audit, rng):
    loop = Loop(audit, rng)
    assert loop.feed(10) is None
    waiting = loop.feed(2, **HARM)
    assert not waiting.ready
    assert "600 more labelled rows from window 11" in waiting.message
    need = loop.feed(3, **HARM)
    assert (need.ready, need.first_window, need.last_window, need.key) == (
        True,
        11,
        15,
        waiting.key,
    )
    proposal = loop.propose(need)
    assert proposal.passed
    assert proposal.audit.selected
    assert proposal.audit.rule.audit(*draw(rng, 20_000, **HARM)).rate("coverage", 1) > 0.9
    assert loop.propose(need).audit == proposal.audit


def is_plain(entry):
    return entry.u == cm.ssbc(entry.n).u


def test_one_lasting_change_costs_one_plain_recalibration(audit, rng):
    loop = Loop(audit, rng)
    assert all(map(is_plain, loop.promote(loop.until_ready(**HARM))))
    assert loop.until_ready(**HARM) is None


def after_two_changes(audit, rng, **options):
    loop = Loop(audit, rng, **options)
    loop.promote(loop.until_ready(**HARM))
    return loop, loop.promote(loop.until_ready(**MORE_HARM))


@pytest.mark.parametrize("fresh_only", [False, True])
def test_a_second_change_is_repaid_and_then_the_caution_ends(audit, rng, fresh_only):
    loop, (unharmed, harmed) = after_two_changes(audit, rng, fresh_only=fresh_only)
    assert is_plain(unharmed)
    assert harmed.u < cm.ssbc(harmed.n).u / 2
    assert harmed.alpha == 0.1
    assert loop.feed(20, **MORE_HARM) is None
    need = loop.until_ready(150, **MORE_HARM)
    assert max(loop.recalibrator.state()["terms"]["owed"]) < 15
    assert need.last_window - need.first_window == 4
    proposal = loop.propose(need)
    assert (proposal.details["fresh_only"], proposal.audit.selected) == (fresh_only, True)
    assert loop.promote(need)[1].u > 0.9 * cm.ssbc(loop.monitor.audit.rule.by_class[1].n).u


def test_without_repaying_every_version_is_plain(audit, rng):
    assert all(map(is_plain, after_two_changes(audit, rng, repay=False)[1]))


def test_the_caution_stays_if_plain_thresholds_would_break_a_budget(audit, rng):
    loop, _ = after_two_changes(audit, rng)
    need = loop.until_ready(150, **MORE_HARM)
    loop.settings = make_settings(budgets={"coverage:1": 0.99})
    loop.recalibrator = loop.settings.recalibrator(loop.recalibrator.state())
    proposal = loop.propose(need)
    assert (proposal.waiting, proposal.audit) == (True, None)
    assert loop.feed(3, **MORE_HARM) is None


def test_fresh_only_keeps_the_new_promise_as_often_as_delta_says(audit, rng):
    broken, runs = 0, 40
    for _ in range(runs):
        loop = Loop(audit, rng, fresh_only=True, repay=False)
        alarm = loop.feed(1, 400, **HARM)
        assert (alarm.first_window, alarm.ready) == (2, False)
        proposal = loop.propose(loop.feed(1, 1_000, **HARM))
        assert proposal.details["fresh_only"]
        assert not proposal.audit.selected
        broken += stats.beta.cdf(1 - proposal.audit.rule.thresholds[1], *HARM["positive"]) > 0.1
    assert broken <= stats.binom.ppf(0.99, runs, 0.1)


def test_plain_drift_recalibrates_only_if_asked(audit, rng):
    assert Loop(audit, rng).feed(6, positive=(7, 2)) is None
    assert Loop(audit, rng, recalibrate="drift").feed(6, positive=(7, 2)).ready


def test_a_broken_budget_alone_never_recalibrates(audit, rng):
    assert Loop(audit, rng, budgets={"wrong_singleton": 0.01}).feed(8) is None


def test_an_incident_seen_under_never_is_there_for_a_later_run(audit, rng):
    loop = Loop(audit, rng, recalibrate="never")
    assert loop.feed(6, **HARM) is None
    assert make_settings().recalibrator(loop.recalibrator.state()).need().ready


def test_an_absent_class_is_waited_for_by_name(audit, rng):
    loop = Loop(audit, rng)
    need = loop.feed(8, share=0, negative=(4, 5))
    assert not need.ready
    assert "30 more cases of class 1" in need.message
    assert loop.propose(need).waiting


def test_a_candidate_over_budget_says_retrain_and_is_not_tried_again(audit, rng):
    loop = Loop(audit, rng, budgets={"deferral": 0.2})
    proposal = loop.propose(loop.feed(5, **HARM))
    assert not proposal.passed
    assert "budget of at most 20%. Retrain" in proposal.message
    loop.recalibrator.park()
    assert loop.feed(10, **HARM) is None
    assert loop.recalibrator.need(force=True).ready


def test_a_retry_uses_only_rows_after_the_refusal(audit, rng):
    loop = Loop(audit, rng, retry_after=6)
    refused = loop.feed(5, **HARM)
    loop.recalibrator.park()
    assert loop.feed(5, **HARM) is None
    again = loop.feed(1, **HARM)
    assert (again.ready, again.first_window) == (True, 6)
    assert again.key != refused.key


def test_a_cool_down_holds_back_only_recalibrated_versions(audit, rng):
    loop = Loop(audit, rng, cool_down=8)
    assert loop.feed(5, **HARM).ready
    loop.monitor = loop.monitor.rebaselined(audit)
    loop.recalibrator.start(audit, recalibrated=True)
    assert "2 more windows" in loop.feed(6, **HARM).message
    assert loop.feed(2, **HARM).ready


@pytest.mark.parametrize(("windows", "expected"), [(2, (False, 1)), (9, (True, 5))])
def test_force_takes_the_latest_windows_that_are_enough(audit, rng, windows, expected):
    loop = Loop(audit, rng)
    loop.feed(windows)
    need = loop.recalibrator.need(force=True)
    assert (need.ready, need.first_window) == expected


def test_the_state_does_not_grow_with_the_windows(audit, rng):
    loop = Loop(audit, rng)
    loop.feed(70, rows=30)
    early = len(json.dumps(loop.recalibrator.state()))
    loop.feed(200, rows=30)
    assert len(json.dumps(loop.recalibrator.state())) < 1.15 * early
