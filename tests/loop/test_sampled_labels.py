"""People label every deferred case and a tenth of the others."""

import numpy as np
import pytest

from tests.loop.scenario import HARMFUL, Model

ROWS = 2_000


def live(model, windows, **world):
    for _ in range(windows):
        rows = model.rows(ROWS, **world)
        deferred = model.rule().predict(rows["p"])["outcome"] != "singleton"
        rows["chance"] = np.where(deferred, 1, 0.1)
        rows["y"] = rows["y"].where(model.rng.random(ROWS) < rows["chance"])
        model.append(rows).audit()


def test_sampled_labels_are_quiet_then_repair_a_breach():
    model = Model(rows=ROWS, label_chance="chance")
    live(model, 5)
    assert not model.events("drift", "breach", "promoted")
    assert not model.ledger.state().labels.waiting
    assert not any(window.notices for window in model.history.windows)
    total = sum(
        (w.verdict.table for w in model.history.windows[1:]), model.history.windows[0].verdict.table
    )
    truth = model.rule().audit(*model.rows(100_000).to_numpy().T)
    assert total.rate("coverage") == pytest.approx(truth.rate("coverage"), abs=0.02)
    live(model, 7, **HARMFUL)
    assert model.events("promoted")
    assert (
        model.rule().audit(*model.rows(100_000, **HARMFUL).to_numpy().T).rate("coverage", 1) > 0.9
    )


def test_the_same_labels_without_their_chances_raise_no_alert():
    model = Model(rows=ROWS)
    live(model, 5)
    assert not model.events("drift", "breach", "promoted")
    assert "label_chance" in model.history.windows[-1].notices[0]
