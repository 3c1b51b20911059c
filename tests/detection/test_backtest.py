import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import draw, draw_classes

OPTIONS = {"label": "y", "probability": "p", "reference_rows": 2_000}
FLAGS = ["--label", "y", "--probability", "p", "--reference-rows", 2_000]

pytestmark = pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")


@pytest.fixture(scope="module")
def history():
    """2,000 reference rows, ten quiet windows of 200, then twenty in which class 1 is worse."""
    rng = np.random.default_rng(2)
    p, y = map(
        np.concatenate, zip(draw(rng, 4_000), draw(rng, 4_000, positive=(2.5, 4)), strict=True)
    )
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(8_000) * 432, unit="s")
    return pd.DataFrame({"p": p, "y": y, "at": times, "shop": rng.choice(["a", "b"], 8_000)})


@pytest.fixture
def log(history, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history.to_csv("log.csv", index=False)
    return "log.csv"


WINDOWS = {
    "rows": {"rows": 200},
    "days": {"time": "at", "every": "1d"},
    "delayed": {"time": "at", "every": "1d", "label_delay": "2d"},
}


@pytest.mark.parametrize("windows", WINDOWS.values(), ids=WINDOWS)
@pytest.mark.parametrize("label", [2, "other"])
def test_a_class_that_comes_after_the_reference_is_set_aside(history, windows, label):
    newcomer = (history.index >= 3_000) & (history.index % 50 == 0)
    mixed = history.assign(y=history.y.mask(newcomer, label))
    result = cm.backtest(mixed, **windows, **OPTIONS)
    (event,) = (event for event in result.events if event.kind == "unknown_class")
    assert event.details == {"labels": {str(label): 4}}
    without = cm.backtest(history.assign(y=history.y.mask(newcomer)), **windows, **OPTIONS)
    assert result.to_dict()["frozen"] == without.to_dict()["frozen"]


@pytest.mark.parametrize("windows", WINDOWS.values(), ids=WINDOWS)
def test_labels_that_are_recoded_after_the_reference_stop_the_replay(history, windows):
    recoded = history.assign(y=history.y + (history.index >= 3_000))
    with pytest.raises(cm.InputError, match=r"Unknown label '2'.*no row is labelled 0"):
        cm.backtest(recoded, **windows, **OPTIONS)


def test_a_late_class_stays_a_class_if_the_model_has_its_probabilities():
    proba, y = draw_classes(np.random.default_rng(0), 4_000, 3)
    rows = pd.DataFrame({"p": list(proba), "y": y})
    rows = rows[(rows.index >= 2_000) | (y != 2)]
    options = OPTIONS | {"rows": 200, "reference_rows": 1_000, "recalibrate": "never"}
    assert cm.backtest(rows, always_include=2, **options).coverage[2] == 1


def test_the_replay_alerts_recalibrates_and_beats_the_frozen_rule(history):
    result = cm.backtest(history, rows=200, **OPTIONS)
    assert (result.windows, result.recalibrations) == (30, 1)
    breach, promoted = (e for e in result.events if e.kind in ("breach", "promoted"))
    assert (breach.details["onset"], promoted.details["first_window"]) == (11, 11)
    late = result.to_frame().loc[promoted.window + 1 :]
    assert late["coverage:1"].mean() > 0.9 > 0.75 > late["frozen coverage:1"].mean()
    assert late["deferral"].mean() > late["frozen deferral"].mean()


def test_windows_of_time_follow_the_windows_that_hold_the_reference(history):
    daily = cm.backtest(history, time="at", every="1d", segments=["shop"], **OPTIONS)
    first = daily.history.windows[0]
    assert (first.number, first.rows, first.start[:10]) == (11, 200, "2026-01-11")
    assert [segment.value for segment in first.verdict.segments] == ["a", "b"]
    assert daily.recalibrations == 1


def test_a_budget_that_new_thresholds_cannot_meet_says_retrain(history):
    result = cm.backtest(history, rows=200, budgets={"deferral": 0.3}, segments="shop", **OPTIONS)
    assert result.recalibrations == 0
    assert [e.kind for e in result.events].count("retrain") == 1
    assert len(result.history.windows[0].verdict.segments) == 2


def test_many_classes_are_replayed(rng):
    parts = draw_classes(rng, 9_000, 12), draw_classes(rng, 9_000, 12, signal=2)
    proba, y = map(np.concatenate, zip(*parts, strict=True))
    frame = pd.DataFrame(proba).add_prefix("proba_").assign(label=y)
    result = cm.backtest(frame, reference_rows=4_000, rows=1_000, joint_delta=True)
    assert result.recalibrations == 1
    assert min(result.coverage.values()) > result.frozen_table.rate("coverage")
    assert "2 classes with higher coverage" in repr(result)


def test_the_command_prints_one_json_object_and_writes_a_page(cli, log, tmp_path):
    done = cli("backtest", "--data", log, *FLAGS, "--rows", 210, "--json", "-o", "page.html")
    result = json.loads(done.out)
    assert (done.code, result["windows"], result["recalibrations"]) == (0, 28, 1)
    assert result["coverage"]["1"] > result["frozen"]["coverage"]["1"]
    assert "last 120 rows" in done.err
    assert "<svg" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_command_tells_the_story_without_loading_mlflow(log):
    script = (
        "import atexit, sys; from conformal_monitor.cli.app import main;"
        "atexit.register(lambda: print('mlflow' in sys.modules)); main()"
    )
    arguments = ["backtest", "--data", log, *map(str, FLAGS), "--rows", "200"]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "breach: Coverage of class 1" in done.stdout
    assert done.stdout.splitlines()[-1] == "False"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (FLAGS, "what a window is"),
        ([*FLAGS[:4], "--rows", 200], "--reference-rows N"),
        ([*FLAGS, "--rows", 7_000], "no whole window"),
        ([*FLAGS[:5], 60, "--rows", 200], "raise --reference-rows"),
        ([*FLAGS[:2], *FLAGS[4:], "--rows", 200], "--probability"),
        ([*FLAGS, "--rows", 200, "--budgets", "deferal=0.4"], "Unknown KPI"),
        ([*FLAGS, "--rows", 200, "--segments", "town"], "town"),
        ([*FLAGS, "--rows", 200, "-o", "nowhere/page.html"], "folder that exists"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_remedy(cli, log, flags, message):
    done = cli("backtest", "--data", log, *flags)
    assert done.code == 2
    assert message in done.err


@pytest.mark.parametrize("seed", range(5))
def test_the_loop_holds_coverage_on_the_electricity_data(real_data, seed):
    options = {"label": "y", "probability": "p1", "reference_rows": 2_016, "rows": 336}
    result = cm.backtest(real_data / "elec2_scored.csv.gz", seed=seed, **options)
    assert result.frozen_table.rate("coverage", 1) == pytest.approx(0.46, abs=0.03)
    assert min(result.coverage.values()) >= 0.89
    assert result.recalibrations <= 25
    assert result.deferral < 0.6
