"""Many classes and segments, from registration to the served model."""

import json

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import draw, draw_classes

pytestmark = pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")


def test_fifty_classes_are_registered_audited_recalibrated_reported_and_served(cli, store, rng):
    proba, y = draw_classes(rng, 26_000, 50, signal=4)
    hurt = (y == 37) & (np.arange(len(y)) >= 14_000)
    proba[hurt] = rng.permuted(proba[hurt], axis=1)
    names = np.array([f"kind{position:02}" for position in range(50)])
    rows = pd.DataFrame(proba, columns=names).add_prefix("proba_").assign(label=names[y])
    rows[:8_000].to_parquet("reference.parquet")
    rows[8_000:].to_parquet("log.parquet")
    assert cli("register", "m", "--data", "reference.parquet", "--joint-delta").code == 0
    done = cli("audit", "m", "--data", "log.parquet", "--rows", 6_000, "--json")
    windows = [json.loads(line) for line in done.out.splitlines()]
    assert [(w["version"], w["status"]) for w in windows] == [(1, "ok"), (1, "breach"), (2, "ok")]
    assert windows[1]["coverage"]["kind37"] < 0.3 < 0.85 < windows[2]["coverage"]["kind37"]
    assert cli("report", "m", "--output", "page.html").code == 0
    served = cm.load_model("models:/m@champion").predict(rows.drop(columns="label")[hurt])
    assert np.mean(["kind37" in members for members in served["prediction_set"]]) > 0.85


def test_a_segment_gets_a_promise_by_being_registered_on_its_own(cli, store, rng):
    region = rng.choice(["north", "south"], 12_000, p=[0.2, 0.8])
    p, y = draw(rng, len(region))
    north = region == "north"
    p[north], y[north] = draw(rng, north.sum(), negative=(3, 6))
    rows = pd.DataFrame({"p": p, "y": y, "region": region})
    rows[:6_000].to_csv("reference.csv", index=False)
    rows[6_000:].to_csv("log.csv", index=False)
    columns = {"label": "y", "probability": "p"}
    pooled = cm.backtest(rows, reference_rows=6_000, rows=6_000, segments="region", **columns)
    verdict = pooled.history.windows[0].verdict
    assert verdict.status == "ok"
    assert verdict.segments[0].table.rate("coverage", 0) < 0.85

    flags = ["--label", "y", "--probability", "p", "--where", "region=north"]
    assert cli("register", "north", "--data", "reference.csv", *flags).code == 0
    done = cli("audit", "north", "--data", "log.csv", "--rows", 1_000, "--json", *flags)
    (window,) = map(json.loads, done.out.splitlines())
    assert window["status"] == "ok"
    assert window["coverage"]["0"] > 0.89
