import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from tests.ledger.scenario import NAME, OPTIONS, ROWS, events
from tests.ledger.test_stored_ledgers import STORED, restore
from tests.operations.receiver import receiving
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")


def last_logged(name):
    """Each window's newest point of a metric."""
    client = MlflowClient()
    experiment = client.get_experiment_by_name(f"conformal-monitor/{NAME}").experiment_id
    runs = client.search_runs([experiment])
    points = [p for run in runs for p in client.get_metric_history(run.info.run_id, name)]
    return {p.step: p.value for p in sorted(points, key=lambda point: point.timestamp)}


def test_batches_in_any_order_with_kills_and_races_end_like_one_audit(model, tmp_path):
    rows = model.rows(5 * ROWS).rename_axis("id").reset_index().assign(known="2025-01-02")
    rows[["id", "p"]].to_csv(model.log, index=False)
    mistaken = rows[::9].assign(y=1 - rows["y"], known="2025-01-01")
    labels = pd.concat([rows, mistaken])[["id", "y", "known"]].sample(frac=1, random_state=0)
    for folder in ("labels", "batches"):
        (tmp_path / folder).mkdir()
    for number, batch in labels.groupby(np.arange(len(labels)) % 6):
        batch.to_csv(tmp_path / "batches" / f"{number}.csv", index=False)
    finished = subprocess.run(
        [sys.executable, "-m", "tests.ledger.feeder"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr

    history = cm.history(NAME)
    rule = history.windows[0].verdict.audit.rule
    expected = [rule.audit(own["p"], own["y"]) for _, own in rows.groupby(rows.index // ROWS)]
    assert [window.verdict.table for window in history.windows] == [a.table for a in expected]
    assert last_logged("coverage") == {n: a.rate("coverage") for n, a in enumerate(expected, 1)}
    assert history.to_frame()["estimated_accuracy"].isna().all()


def test_an_estimate_stands_in_until_the_labels_come(model):
    rows = model.rows(2 * ROWS)
    rows.assign(y=None).to_csv(model.log, index=False)
    first, _ = model.audit()
    rule = cm.history(NAME).windows[0].verdict.audit.rule
    right = (rule.predict(rows["p"])["prediction"] == rows["y"])[:ROWS].mean()
    low, high = first["estimated"]["ranges"]["accuracy"]
    assert (first["status"], first["coverage"]) == ("no_data", {"0": None, "1": None})
    assert low < right < high < low + 0.1
    assert last_logged("estimated/accuracy")[1] == first["estimated"]["accuracy"]
    assert "Estimated" in model.run("status").out
    cm.report(NAME, "report.html")
    assert 'class="line estimate"' in (model.log.parent / "report.html").read_text()

    rows.to_csv(model.log, index=False)
    result = cm.audit(NAME, model.log, **OPTIONS)
    assert (result.windows, result.revised, result.standing) == ((), (1, 2), "ok")
    assert events("changed_rows", "drift", "breach") == []


def test_a_corrected_label_is_the_last_word_in_mlflow(model):
    rows = model.rows(ROWS + 1).assign(t=["2025-01-01"] * ROWS + ["2025-01-02"])
    options = {"label": "y", "probability": "p", "time": "t", "every": "1d"}
    cm.audit(NAME, rows, **options)
    before = last_logged("coverage")[1]
    rows.loc[rows["p"].nlargest(5).index, "y"] = 0
    cm.audit(NAME, rows, **options)
    after = cm.history(NAME).windows[0].verdict.table.rate("coverage")
    assert last_logged("coverage")[1] == after < before


def test_a_ledger_of_format_1_takes_corrections_and_gives_estimates(store, cli, monkeypatch):
    restore(STORED / "format-1")
    before = cm.history(NAME).windows
    log = pd.read_csv("log.csv")
    log.loc[0, "y"] = 1
    unlabelled = log["time"] >= before[-1].end[:10]
    log.assign(y=log["y"].mask(unlabelled)).to_csv("log.csv", index=False)
    with receiving() as receiver:
        monkeypatch.setenv("WEBHOOK", receiver.url)
        assert cli("audit", NAME).code == 0
    first, *_, last = cm.history(NAME).windows
    moved = first.verdict.table.counts.sum(axis=0) - before[0].verdict.table.counts.sum(axis=0)
    assert moved.tolist() == [-1, 1]
    assert last.labelled == 0
    assert 0.5 < last.verdict.estimated.accuracy < 1
