"""``status``, ``report`` and ``diagnose`` on a real ledger."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.cli import window_rows
from conformal_monitor.tracking.ledger.reader import read_history, read_summary
from conformal_monitor.tracking.registry.models import reference_features
from tests.reporting.histories import HARMFUL, Stream
from tests.support import draw

LOG = ["--data", "log.csv", "--label", "y", "--probability", "p", "--rows", 200]
LONG_NAME = "a-model-whose-name-needs-a-line-of-its-own"


def rows(rng, n, age=40, **change):
    frame = pd.DataFrame(dict(zip("py", draw(rng, n, **change), strict=True)))
    return frame.assign(age=rng.normal(age, 10, n), height=rng.normal(170, 10, n))


@pytest.fixture
def rng(store):
    """With the model ``churn`` registered."""
    generator = np.random.default_rng(1)
    cm.register("churn", None, rows(generator, 2000), label="y", probability="p")
    return generator


def live(cli, stretches, *flags):
    pd.concat(stretches).to_csv("log.csv", index=False)
    outcome = cli("audit", "churn", *LOG, *flags)
    assert outcome.code == 0, outcome.err
    return outcome


def is_plain(text):
    return "\x1b" not in text and max(map(len, text.splitlines())) <= 80


def test_status_shows_every_model_and_explains_those_in_trouble(cli, rng):
    cm.register(LONG_NAME, None, rows(rng, 2000), label="y", probability="p")
    stretches = [rows(rng, 1000), rows(rng, 5000, age=50, **HARMFUL)]
    live(cli, stretches, "--recalibrate", "never")
    shown = cli("status").out
    assert re.search(r"churn +1  BREACH +30  row 6,000 +\d\d\.\d% +\d+\.\d%  B{10}\n", shown)
    assert re.search(f"{LONG_NAME}\n +1  no_data", shown)
    assert "`conformal-monitor recalibrate churn --force`" in shown
    assert is_plain(shown.replace(f"audit {LONG_NAME}", "").replace(f"{LONG_NAME}:", ""))

    in_full = cli("status", "churn").out
    assert "1 of 2 features moved: age" in in_full, "the diagnosis is over 20 windows old"
    assert is_plain(in_full)

    unaudited, churn = map(json.loads, cli("status", "--json").out.splitlines())
    assert (unaudited["status"], unaudited["last_window"]) == ("no_data", None)
    assert (churn["status"], churn["last_window"]["window"]) == ("breach", 30)


def test_report_writes_the_page_and_logs_the_same_to_mlflow(cli, rng, show):
    early = cli("report", "churn")
    assert "awaits its first" in Path("report.html").read_text("utf-8")
    assert "not logged to MLflow" in early.err
    live(cli, [rows(rng, 1000), rows(rng, 2400, age=50, **HARMFUL)])
    assert cli("report", "churn", "--output", "out/churn.html").code == 0
    text = Path("out/churn.html").read_text("utf-8")
    logged = MlflowClient().download_artifacts(read_summary("churn").run_id, "report.html")
    assert Path(logged).read_text("utf-8") == text
    page = show(text)
    assert "version 2" in page.tab.inner_text("h1")
    assert "1 of 2 features moved: age" in page.tab.inner_text(".verdict")
    assert "Before and after" in page.text

    refused = cli("report", "churn", "--output", "out")
    assert refused.code == 2
    assert "Give another --output" in " ".join(refused.err.split())


def test_a_report_can_keep_to_the_last_windows(cli, rng):
    live(cli, [rows(rng, 6000)])
    assert cli("report", "churn", "--output", "all.html").code == 0
    assert cli("report", "churn", "--output", "last.html", "--last", "20").code == 0
    whole, last = (Path(name).read_text("utf-8") for name in ("all.html", "last.html"))
    assert "Rows 1,801 to 2,000" in whole
    assert "Rows 1,801 to 2,000" not in last
    assert "Rows 2,001 to 2,200" in last


def test_a_diagnosis_on_demand_enters_the_ledger(cli, rng):
    rows(rng, 10).to_csv("log.csv", index=False)
    assert "Run `audit` first" in " ".join(cli("diagnose", "churn", *LOG).err.split())
    live(cli, [rows(rng, 600), rows(rng, 600, age=55)])
    found = json.loads(cli("diagnose", "churn", *LOG, "--from-window", 4, "--json").out)
    assert [(s["feature"], s["moved"]) for s in found["shifts"]] == [
        ("age", True),
        ("height", False),
    ]
    assert (found["first_window"], found["current_rows"]) == (4, 600)
    assert read_history("churn").events[-1].message == found["message"]
    [page] = MlflowClient().list_artifacts(read_summary("churn").run_id, "diagnosis")
    assert page.path == found["artifact"]
    assert is_plain(cli("diagnose", "churn", *LOG).out)


@pytest.mark.parametrize("stored", [True, False], ids=["stored reference", "earlier windows"])
def test_an_alert_names_what_moved_in_a_class_and_not_what_the_class_mix_moved(cli, store, stored):
    rng = np.random.default_rng(2)

    def labelled(n, older=0, **change):
        frame = rows(rng, n, **change)
        return frame.assign(age=frame.age + older * frame.y, height=frame.height + 30 * frame.y)

    cm.register("churn", None, labelled(2000), label="y", probability="p", store_features=stored)
    live(cli, [labelled(1000), labelled(2400, older=20, share=0.7, **HARMFUL)])
    history = read_history("churn")
    alert = next(event for event in history.events if event.kind in ("drift", "breach"))
    assert "1 of 2 features moved: age in class 1 (" in alert.message
    kept = reference_features(MlflowClient(), "churn", 2)
    if stored:
        assert kept.age["1"].mean() - kept.age["0"].mean() == pytest.approx(20, abs=3)
    else:
        assert kept is None


def test_a_failed_diagnosis_holds_up_neither_the_verdict_nor_the_recalibration(cli, rng):
    run = MlflowClient().get_model_version("churn", "1").run_id
    folder = MlflowClient().get_run(run).info.artifact_uri.removeprefix("file://")
    Path(folder, "reference", "features.parquet").write_text("damaged")
    outcome = live(cli, [rows(rng, 400), rows(rng, 2400, **HARMFUL)])
    assert "The diagnosis of features failed" in outcome.err
    assert {"breach", "promoted"} <= {event.kind for event in read_history("churn").events}


def test_an_empty_store_and_an_unknown_model_are_explained(cli, store):
    assert "no monitored model" in cli("status").out
    for command in ("status", "report"):
        outcome = cli(command, "absent")
        assert outcome.code == 2
        assert "no model 'absent'" in outcome.err


@pytest.mark.parametrize("classes", [(0, 1), ("x" * 90, "red\x1b[31m\n"), tuple("abcde")])
def test_a_window_is_one_aligned_line_of_80_columns(classes):
    stream = Stream(classes).run(1).run(1, labelled=False)
    header = window_rows.header(stream.windows[0])
    for record in stream.windows:
        line = window_rows.row(record)
        assert is_plain(f"{header}\n{line}")
        assert line[header.index("status") :] == record.verdict.status
    assert "no data" in line
    assert set(window_rows.as_json(record)["coverage"].values()) == {None}
