"""What new thresholds cannot repair is never "nothing to do"."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.signal import mean_auc
from conformal_monitor.reporting.pages import monitoring_page
from conformal_monitor.reporting.situation import assess
from tests.loop.scenario import ROWS
from tests.support import draw

COLLAPSED = {"negative": (3, 4), "positive": (3, 4)}


def test_a_collapsed_model_keeps_its_promise_and_everything_says_retrain(model):
    model.live(2).live(15, **COLLAPSED).audit()
    (alert,) = [alert for alert in model.alerts if alert.kind == "retrain"]
    situation, page = assess(model.history), monitoring_page(model.history)
    assert model.standing == ("ok", "retrain")
    for text in (alert.message, situation.next_step, page):
        assert "no longer tell the classes apart" in text
        assert "wrong singletons" in text
        assert "retrain" in text
    assert 'class="verdict ok"' not in page
    assert min(model.history.windows[-1].verdict.coverage.values()) > 0.85


def test_a_high_price_comes_with_the_promotion_and_stands_until_a_new_model(model):
    model.live(2).live(8, positive=(2.5, 4)).audit()
    assert [alert.kind for alert in model.alerts] == ["breach", "promoted"]
    registered = model.registry.audit(1).rate("deferral")
    assert f"against {registered:.1%} at registration" in model.alerts[-1].message
    assert model.standing == ("ok", "retrain")
    model.register(positive=(2.5, 4))
    model.live(1, positive=(2.5, 4)).audit()
    assert model.standing == ("ok", "nothing")


def test_a_cheap_repair_needs_nothing(model):
    model.live(2).live(25, positive=(3.4, 3.2)).audit()
    assert (model.versions, model.standing) == ([1, 2], ("ok", "nothing"))


def test_an_unknown_class_is_counted_shown_and_alerted_once(model):
    for _ in range(3):
        rows = model.rows(ROWS)
        rows.loc[:4, "y"] = 2
        assert model.append(rows).audit() == [(1, "ok")]
    (alert,) = model.alerts
    assert (alert.kind, alert.details) == ("unknown_class", {"labels": {"2": 5}})
    assert "retrain" in alert.message
    assert [window.figures["unknown_labels"] for window in model.history.windows] == [5] * 3
    assert model.standing == ("ok", "retrain")
    assert "5 rows have a label that is no class" in monitoring_page(model.history)
    model.live(21).audit()
    assert model.standing == ("ok", "nothing")


def test_scores_without_signal_get_a_notice_at_registration(store):
    rows = pd.DataFrame(
        dict(zip("py", draw(np.random.default_rng(0), 2_000, **COLLAPSED), strict=True))
    )
    with pytest.warns(cm.ConformalMonitorWarning, match="almost no signal"):
        cm.register("m", None, rows, label="y", probability="p", positive=1)


def test_the_auc_is_scikit_learn_s_also_with_ties():
    p, y = draw(np.random.default_rng(0), 1_000)
    assert mean_auc(Sample.of(p.round(1), y)) == pytest.approx(roc_auc_score(y, p.round(1)))
