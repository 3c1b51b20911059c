"""Labels that come late, in any order, for some rows only, or corrected."""

import numpy as np
import pytest

import conformal_monitor as cm
from tests.loop.scenario import HARMFUL, ROWS, Model


class Delayed(Model):
    """Each row's label shows in the log so many windows after its own."""

    def __init__(self, **options):
        super().__init__(recalibrate=options.pop("recalibrate", "never"), **options)
        self.truth, self.due, self.now = np.empty(0), np.empty(0), 0

    def live(self, windows, lag=None, audits=True, **world):
        for _ in range(windows):
            rows = self.rows(ROWS, **world)
            member = self.rule(1).binning.membership(np.c_[1 - rows["p"], rows["p"]])
            missed = ~member[np.arange(ROWS), rows["y"]]
            self.now += 1
            self.truth = np.append(self.truth, rows["y"])
            self.due = np.append(self.due, self.now + np.zeros(ROWS) + (lag(missed) if lag else 0))
            self.append(rows).reveal(self.due <= self.now)
            if audits:
                self.audit()
        return self

    def reveal(self, known):
        self.log["y"] = np.where(known, self.truth, np.nan)
        return self

    def tables(self):
        return [window.verdict.table for window in self.history.windows]

    def tables_at_once(self):
        fresh = Model(self.registry.audit(1), recalibrate="never")
        fresh.append(self.log).audit()
        return [window.verdict.table for window in fresh.history.windows]

    def trouble(self):
        return [event.kind for event in self.alerts if event.kind in ("drift", "breach")]


def misses_last(missed):
    return 8 * missed


def misses_first(missed):
    return 8 * ~missed


def at_random(missed, share=0.3):
    rng = np.random.default_rng(int(np.flatnonzero(missed).sum()))
    return np.where(rng.random(len(missed)) < share, 0, np.inf)


def test_labels_in_any_order_end_in_the_tables_of_one_audit():
    model = Delayed().live(8, lag=lambda missed: np.inf, audits=False)
    assert model.audit() == [(1, "no_data")] * 8
    batch = model.rng.integers(5, size=8 * ROWS)
    for fed in range(5):
        assert model.reveal(batch <= fed).audit() == []
        assert sum(window.labelled for window in model.history.windows) == (batch <= fed).sum()
    assert model.tables() == model.tables_at_once()
    assert [window.verdict.estimated for window in model.history.windows] == [None] * 8
    assert model.standing == ("ok", "nothing")
    assert not model.ledger.state().labels.waiting


def test_windows_that_waited_add_to_the_evidence_once():
    prompt, late = Delayed().live(10), Delayed().live(10, lag=misses_last)
    late.reveal(True).audit()
    late.audit()
    evidence = [
        [(w.verdict.drift_evidence, w.verdict.breach_evidence) for w in model.history.windows]
        for model in (prompt, late)
    ]
    assert evidence[0] == evidence[1]


@pytest.mark.parametrize("audits", [True, False], ids=["each window", "one audit"])
@pytest.mark.parametrize("lag", [misses_last, misses_first])
def test_early_labels_raise_no_alert(lag, audits):
    model = Delayed().live(14, lag, audits)
    model.audit()
    assert model.trouble() == []
    estimated = model.history.windows[-1].verdict.estimated
    assert estimated.coverage[1] == pytest.approx(
        model.registry.audit(1).rate("coverage", 1), abs=0.04
    )


def test_a_change_whose_misses_come_last_ends_in_a_breach():
    model = Delayed().live(3, misses_last).live(8, misses_last, **HARMFUL)
    assert model.trouble() == []
    model.live(2, misses_last, **HARMFUL)
    assert model.trouble()[-1] == "breach"
    assert model.events("breach")[0].details["onset"] == 4


def test_a_breach_is_found_long_before_the_last_label_and_repaired_after_it():
    def slow_tail(missed):
        return np.where(missed | (np.arange(ROWS) % 2 == 0), 1, 50)

    model = Delayed(recalibrate="breach").live(4, slow_tail).live(4, slow_tail, **HARMFUL)
    assert model.trouble() == ["breach"]
    assert model.standing == ("breach", "await_rows")
    assert model.history.windows[-2].verdict.status == "breach"
    assert model.versions == [1]
    model.live(4, slow_tail, **HARMFUL).reveal(True).audit()
    assert model.aliases["champion"] == 2
    assert model.trouble() == ["breach"]


@pytest.mark.parametrize("audits", [True, False], ids=["each window", "one audit"])
def test_a_fair_sample_that_never_grows_is_tested_without_waiting(audits):
    model = Delayed().live(6, at_random, audits).live(5, at_random, audits, **HARMFUL)
    model.audit()
    assert model.trouble()[-1] == "breach"
    assert not model.ledger.state().labels.waiting
    last = model.history.windows[-1].verdict
    truth = model.rule(1).count(model.log["p"][-ROWS:], model.truth[-ROWS:])
    expected = model.rule(1).table(truth).rate("coverage", 1)
    assert last.estimated.coverage[1] == pytest.approx(expected, abs=0.1)


def test_a_window_without_labels_holds_up_no_other():
    model = Delayed().live(2).live(1, lambda missed: np.inf).live(3, **HARMFUL)
    assert model.trouble()[-1] == "breach"
    assert list(model.ledger.state().labels.waiting) == [3]
    model.reveal(True).audit()
    assert model.tables() == model.tables_at_once()


def test_corrected_labels_reach_the_table_and_the_evidence():
    model = Delayed().live(20, audits=False)
    model.audit()
    assert model.trouble() == []
    turned = (model.log["p"] < 0.3) & (model.rng.random(len(model.log)) < 0.3)
    model.log.loc[turned, "y"] = 1
    assert model.audit() == []
    assert model.tables() == model.tables_at_once()
    assert model.trouble() == ["breach"]
    assert model.standing[0] == model.history.windows[-1].verdict.status == "breach"


def test_labels_that_vanish_do_not_wipe_a_window():
    model = Delayed().live(3, misses_last)
    before = model.tables()
    with pytest.warns(cm.ConformalMonitorWarning, match="no longer in the data"):
        model.reveal(False).audit()
    assert model.tables() == before
    model.reveal(True).audit()
    assert model.tables() == model.tables_at_once()


def test_a_window_is_final_after_the_horizon():
    model = Delayed(label_horizon=f"{3 * ROWS}rows").live(6, lambda missed: np.inf)
    model.reveal(True).audit()
    assert [window.labelled for window in model.history.windows] == [0] * 3 + [ROWS] * 3


def test_a_run_with_no_new_label_writes_nothing():
    model = Delayed().live(5, misses_first)
    model.ledger.commit = None
    assert model.audit() == []


def test_late_labels_go_to_the_rule_that_judged_their_window():
    model = Delayed().live(3, misses_last)
    model.register()
    model.live(2, misses_last).reveal(True).audit()
    assert [window.version for window in model.history.windows] == [1, 1, 1, 2, 2]
    assert model.tables()[:3] == model.tables_at_once()[:3]


def test_segments_get_their_late_labels():
    model = Delayed(segments="region").live(4, misses_last, audits=False)
    model.log["region"] = np.arange(len(model.log)) % 2
    model.audit()
    model.reveal(True).audit()
    assert [segment.table.n for segment in model.history.windows[0].verdict.segments] == [200, 200]
