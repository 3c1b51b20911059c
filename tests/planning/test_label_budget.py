import numpy as np
import pandas as pd

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.groups import DAY
from conformal_monitor.planning.label_budget import plan_labelling
from conformal_monitor.reporting.plan_wording import budget_sentence
from conformal_monitor.settings.combined import make_settings
from tests.support import draw


def test_more_labels_buy_fewer_days():
    p, y = draw(np.random.default_rng(0), 8_000, negative=(2, 7), positive=(7, 2))
    sample = Sample.of(p, y, groups=np.arange(8_000) // 400, span=DAY)
    rule, settings = cm.calibrate(p, y), make_settings(label_budget=[50, 200])
    plan = plan_labelling(rule, sample, settings, 1_000)
    few, many = plan["budgets"]
    assert (plan["window_rows"], plan["window_days"]) == (400, 1)
    assert few["random"] > many["random"] > plan["every_label"]
    assert few["random"] > few["picked"] >= many["picked"]
    cases = round(400 * (pd.Series(y) == plan["class"]).mean())
    expected = cm.detection_delay(rule, plan["class"], cases, 0.8)["median"][0]
    assert abs(plan["every_label"] - expected) <= 1
    assert f"{few['picked']} days with 50 picked" in budget_sentence({"labelling": plan})
