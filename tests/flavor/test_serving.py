"""One model, and the same rows by every road that MLflow offers."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.ensemble import HistGradientBoostingClassifier

import conformal_monitor as cm
from tests.flavor.support import (
    FEATURES,
    audit_for,
    make_rows,
    run,
    sets,
    strict_json,
    tool_environment,
)
from tests.support import free_port, need

CLASSES = (-1, 0, 1)


@dataclass
class Saved:
    path: Path
    rule: cm.Rule
    rows: pd.DataFrame
    expected: pd.DataFrame


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A float32 model with few distinct scores. Its requests are its own calibration rows."""
    rows = make_rows(1200)[FEATURES].astype({"a": "float32", "b": "float32"})
    rows["c"] = (3 * rows.c).astype("int32")
    noisy = rows.a + (rows.b > 0) * np.random.default_rng(0).normal(size=len(rows))
    codes = np.digitize(noisy, [-0.5, 0.5])
    model = xgboost.XGBClassifier(n_estimators=4, max_depth=2, n_jobs=1)
    proba = model.fit(rows[:400], codes[:400]).predict_proba(rows)
    y, alpha = np.array(CLASSES)[codes], {-1: 0.15, 0: 0.5, 1: 0.5}
    rule = cm.calibrate(proba[400:800], y[400:800], alpha=alpha)
    path = tmp_path_factory.mktemp("served") / "model"
    audit = rule.audit(proba[800:], y[800:])
    cm.save_model(
        model,
        path,
        audit=audit,
        input_example=rows,
        typed_inputs=True,
        id="case",
        policy="commit_reject",
    )
    requests = rows[400:800].reset_index(drop=True)
    return Saved(path, rule, requests, rule.predict(proba[400:800], "commit_reject"))


@pytest.fixture(scope="module")
def server(saved):
    port, log = free_port(), saved.path.parent / "log"
    command = [sys.executable, "-m", "mlflow", "models", "serve", "-m", str(saved.path)]
    command += ["--env-manager", "local", "--host", "127.0.0.1", "--port", str(port), "-w", "2"]
    output = saved.path.parent / "server.txt"
    with output.open("w") as sink:
        process = subprocess.Popen(
            command,
            cwd=saved.path.parent,
            env=tool_environment(CONFORMAL_MONITOR_PREDICTION_LOG=log),
            stdout=sink,
            stderr=sink,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + 240
        while output.read_text().count("startup complete") < 2:
            assert process.poll() is None, output.read_text()
            assert time.monotonic() < deadline, output.read_text()
            time.sleep(0.2)
        yield f"http://127.0.0.1:{port}/invocations"
    finally:
        os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def post(server, **request):
    reply = httpx.post(server, timeout=60, trust_env=False, **request)
    assert reply.status_code == 200, reply.text
    return pd.DataFrame(strict_json(reply.text)["predictions"])


def assert_as_expected(answers, saved):
    assert sets(answers) == sets(saved.expected)
    assert [*map(list, answers.policy_set)] == saved.expected.policy_set.tolist()
    for column in ("outcome", "prediction", "rule_id", "proba_-1", "proba_0", "proba_1"):
        assert answers[column].tolist() == saved.expected[column].tolist()


def test_the_rows_hold_ties_on_every_threshold_and_sets_of_every_size(saved):
    assert set(saved.expected.outcome) == {"abstain", "singleton", "hedge"}
    for label, threshold in saved.rule.thresholds.items():
        on_it = saved.expected[1 - saved.expected[f"proba_{label}"] == threshold]
        assert len(on_it) > 1
        assert all(label in found for found in on_it.prediction_set)


def test_python_gives_the_same_sets_in_a_batch_and_row_by_row(saved):
    loaded = mlflow.pyfunc.load_model(str(saved.path))
    assert_as_expected(loaded.predict(saved.rows), saved)
    alone = [sets(loaded.predict(saved.rows[at : at + 1]))[0] for at in range(60)]
    assert alone == sets(saved.expected)[:60]


@pytest.mark.parametrize("form", ["dataframe_split", "dataframe_records", "inputs", "instances"])
def test_json_requests_give_the_same_sets_in_valid_json(form, server, saved):
    orient = {"dataframe_split": "split", "inputs": "list"}.get(form, "records")
    assert_as_expected(post(server, json={form: saved.rows.to_dict(orient)}), saved)


def test_csv_requests_give_the_same_sets(server, saved):
    text = saved.rows.to_csv(index=False)
    assert_as_expected(post(server, content=text, headers={"content-type": "text/csv"}), saved)


def test_a_request_may_choose_another_policy(server, saved):
    request = {"dataframe_records": saved.rows.to_dict("records")}
    answers = post(server, json=request | {"params": {"policy": "set_exclusion"}})
    assert sets(answers) == sets(saved.expected)
    assert answers.policy_set.tolist() == [sorted({*CLASSES} - {*s}) for s in sets(answers)]

    refused = httpx.post(server, json=request | {"params": {"policy": "best"}}, trust_env=False)
    assert refused.status_code == 400
    assert "Unknown policy 'best'" in refused.json()["message"]


def test_workers_log_every_concurrent_request_once_for_audit_to_read(server, saved, store):
    def send(batch):
        rows = saved.rows[:20].assign(case=[f"w{batch}-{row}" for row in range(20)])
        return post(server, json={"dataframe_records": rows.to_dict("records")})

    with ThreadPoolExecutor(6) as pool:
        answers = pd.concat(pool.map(send, range(30)))

    files = (saved.path.parent / "log").glob("*.jsonl")
    log = pd.DataFrame(strict_json(line) for f in files for line in f.read_text().splitlines())
    logged = log[log.case.str.startswith("w")].set_index("case")
    assert len(logged) == len(answers) == 600
    assert logged.proba_1[answers.case].tolist() == answers.proba_1.tolist()

    mlflow.register_model(str(saved.path), "m")
    mlflow.MlflowClient().set_registered_model_alias("m", "champion", "1")
    labels = pd.DataFrame({"case": log.case, "y": np.resize(CLASSES, len(log))})
    labels.to_csv("labels.csv", index=False)
    options = {"labels": "labels.csv", "label": "y", "id": "case", "recalibrate": "never"}
    result = cm.audit("m", saved.path.parent / "log", rows=len(log), diagnose=False, **options)
    expected = saved.rule.audit(log.filter(like="proba_").to_numpy(), labels.y)
    assert [record.verdict.table for record in result.windows] == [expected.table]


def test_the_predict_command_gives_the_same_sets(saved, tmp_path):
    saved.rows.to_csv(tmp_path / "rows.csv", index=False)
    command = [sys.executable, "-m", "mlflow", "models", "predict", "--env-manager", "local"]
    run(*command, "-m", saved.path, "-t", "csv", "-i", "rows.csv", "-o", "out.json", cwd=tmp_path)
    answers = strict_json((tmp_path / "out.json").read_text())["predictions"]
    assert_as_expected(pd.DataFrame(answers), saved)


def test_a_spark_udf_gives_the_same_sets(saved, tmp_path, monkeypatch):
    need(shutil.which("java"), "Java, for Spark")
    from pyspark.sql import SparkSession, functions

    # A second model has text labels and no declared inputs, and gets a gap in whole numbers.
    rows = make_rows(labels=("no", "yes")).astype({"c": int})
    gappy = HistGradientBoostingClassifier(max_iter=5).fit(rows[FEATURES], rows.y)
    audit = audit_for(gappy, rows)
    with pytest.warns(cm.ConformalMonitorWarning, match="declares no inputs"):
        cm.save_model(gappy, tmp_path / "gappy", audit=audit, input_example=rows)

    # A third goes by the hour in Sydney, which Spark hands over on its own clock, and by None.
    def by_hour(x):
        return (x["at"].dt.hour + 1) / 50 + [0.5 * (area is None) for area in x.area]

    times = pd.date_range("2026-01-01", periods=30, freq="h", tz="Australia/Sydney")
    timed = pd.DataFrame({"at": times, "area": pd.Series([None, "EU"] * 15, dtype=object)})
    with pytest.warns(cm.ConformalMonitorWarning, match="declares no inputs"):
        cm.save_model(by_hour, tmp_path / "timed", audit=audit, input_example=timed)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    builder = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    with builder.config("spark.driver.host", "127.0.0.1").getOrCreate() as spark:
        predict = mlflow.pyfunc.spark_udf(spark, str(saved.path), env_manager="local")
        frame = spark.createDataFrame(
            saved.rows.to_numpy(object).tolist(), "a float, b float, c int"
        )
        other = mlflow.pyfunc.spark_udf(spark, str(tmp_path / "gappy"), env_manager="local")
        by_name = functions.struct(functions.expr("nullif(c, 0)").alias("c"), "b", "a")
        answers = frame.coalesce(1).select(predict(*FEATURES), other(by_name)).collect()
        spark.conf.set("spark.sql.session.timeZone", "Asia/Kolkata")
        third = mlflow.pyfunc.spark_udf(spark, str(tmp_path / "timed"), env_manager="local")
        cases = [*zip(times.to_pydatetime(), timed.area, strict=True)]
        frame = spark.createDataFrame(cases, "at timestamp, area string").coalesce(1)
        hourly = frame.select(third(functions.struct("at", "area"))).collect()
    assert [row[0].proba_yes for row in hourly] == by_hour(timed).tolist()
    assert_as_expected(pd.DataFrame([row[0].asDict() for row in answers]), saved)
    proba = gappy.predict_proba(saved.rows.assign(c=saved.rows.c.where(saved.rows.c != 0)))
    assert [row[1].prediction_set for row in answers] == sets(audit.rule.predict(proba))
