"""MLflow's real Databricks and Unity Catalog clients, against a stand-in on loopback."""

import os
import shutil
import sys

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.exceptions import MlflowException
from sklearn.linear_model import LogisticRegression

import conformal_monitor as cm
from conformal_monitor.tracking.ledger import metrics
from tests import servers
from tests.platforms.databricks_stand_in import TOKEN
from tests.platforms.support import (
    DAILY,
    GOOD_DAYS,
    LOG,
    REFERENCE,
    ROWS,
    assert_repaired,
    register,
    tracking,
)
from tests.support import ROOT, draw_classes, free_port, is_older

uploads_artifacts = pytest.mark.skipif(
    is_older("mlflow", "3.1"), reason="the stand-in lacks the API by which MLflow 3.0 uploads"
)


@pytest.fixture(scope="module")
def host(empty_store, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("workspace"), free_port()
    store = f"sqlite:///{shutil.copy(empty_store, folder)}"
    command = [sys.executable, "-m", "tests.platforms.databricks_stand_in", str(port), store]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with servers.running(command, lambda: servers.listens(port), folder, environment):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def client(host, monkeypatch):
    monkeypatch.setenv("DATABRICKS_HOST", host)
    monkeypatch.setenv("DATABRICKS_TOKEN", TOKEN)
    monkeypatch.setenv("DATABRICKS_AUTH_TYPE", "pat")  # so that no cloud's metadata are asked for
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with tracking("databricks", monkeypatch) as client:
        assert mlflow.get_registry_uri() == "databricks-uc"
        yield client


def test_the_stand_in_refuses_what_databricks_refuses(client):
    client.create_registered_model("main.ml.other")
    for call, reason in (
        (lambda: client.create_experiment("conformal-monitor/m"), "absolute path"),
        (lambda: client.create_experiment("/Shared/nowhere/m"), "Parent directory"),
        (lambda: client.create_registered_model("m"), "three levels"),
        (lambda: client.set_registered_model_tag("main.ml.other", "a.b", "c"), "not valid"),
        (lambda: client.set_registered_model_tag("main.ml.other", "a", "c" * 300), "too long"),
        (lambda: client.search_model_versions("name = 'a' and tags.b = 'c'"), "Unsupported"),
    ):
        with pytest.raises(MlflowException, match=reason):
            call()


@uploads_artifacts
def test_the_whole_loop_with_a_base_model(client, host, cli):
    def inputs(rows):
        return rows.assign(x=np.log(rows["p"] / (1 - rows["p"]))).drop(columns="p")

    name, features = "main.ml.churn", inputs(REFERENCE)
    base = LogisticRegression().fit(features[["x"]], features["y"])
    made = cm.register(name, base, features, label="y")
    assert made.link.startswith(f"{host}/ml/experiments/")
    options = {"label": "y", "time": "time", "every": "1d", "unit": "row"}
    assert cm.audit(name, inputs(GOOD_DAYS), **options).status == "ok"
    kinds = [event.kind for event in cm.audit(name, inputs(LOG), **options).events]
    assert {"breach", "diagnosis", "promoted"} <= set(kinds)

    served = mlflow.pyfunc.load_model(f"models:/{name}@champion").predict(features[["x"]][:5])
    assert set(served["rule_id"]) == {client.get_model_version(name, "2").tags["cm_rule_id"]}
    np.testing.assert_allclose(served["proba_1"], base.predict_proba(features[["x"]][:5])[:, 1])
    assert name in cli("status").out
    assert cli("rollback", name).code == 0
    assert client.get_registered_model(name).aliases == {"champion": "1"}
    assert client.get_experiment_by_name(f"/Shared/conformal-monitor-ledger-{name}")


@uploads_artifacts
def test_years_of_windows_stay_within_a_runs_quota(client, host, monkeypatch):
    """The quota and the share of it that a run may use, both scaled down."""

    def set_quota(steps):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        httpx.post(f"{host}/quotas", json={"metrics": steps}, headers=headers, trust_env=False)

    monkeypatch.setattr(metrics, "_MOST_POINTS_ON_DATABRICKS", 100)
    set_quota(300)
    try:
        register(name := "main.ml.busy", experiment="/Workspace/Shared/team/busy")
        results = [cm.audit(name, LOG[: days * ROWS + 1], **DAILY) for days in (2, 4, 6, 8)]
    finally:
        set_quota(1_000_000)
    assert_repaired(name, *results)
    experiment = client.get_experiment_by_name("/Shared/team/busy")
    runs = [
        run for run in client.search_runs([experiment.experiment_id]) if "rows" in run.data.metrics
    ]
    steps = [m.step for run in runs for m in client.get_metric_history(run.info.run_id, "rows")]
    assert sorted(steps) == list(range(1, 9))
    assert len(runs) > 2
    assert client.get_experiment_by_name(f"/Shared/team/conformal-monitor-ledger-{name}")


@uploads_artifacts
def test_many_classes_long_names_and_a_new_name(client):
    proba, y = draw_classes(np.random.default_rng(0), 3_000, 12)
    classes = np.array([f"a rather long name for class number {at}" for at in range(12)])
    rows = pd.DataFrame(proba, columns=classes).add_prefix("proba_").assign(y=classes[y])
    alpha = {label: 0.1 + at / 100 for at, label in enumerate(classes)}
    cm.register("main.ml.Wide", None, rows[:2_400], label="y", alpha=alpha)
    cm.audit("main.ml.Wide", rows[2_400:2_700], label="y", rows=300)
    client.rename_registered_model("main.ml.wide", "main.ml.broad")
    result = cm.audit("main.ml.broad", rows[2_400:], label="y", rows=300)
    assert [window.number for window in result.windows] == [2]


def test_log_model_registers_in_unity_catalog(client):
    audit = cm.calibrate(REFERENCE["p"][:1000], REFERENCE["y"][:1000]).audit(
        REFERENCE["p"][1000:], REFERENCE["y"][1000:]
    )
    run = client.create_run(client.create_experiment("/Users/monitor/training"))
    with mlflow.start_run(run.info.run_id):
        cm.log_model(None, audit=audit, registered_model_name="main.ml.logged")
    assert client.get_model_version("main.ml.logged", "1").tags["cm_rule_id"] == audit.rule.rule_id


def test_what_databricks_would_refuse_is_explained(client):
    with pytest.raises(cm.InputError, match=r"CATALOG\.SCHEMA\.MODEL"):
        register("churn")
    with pytest.raises(cm.InputError, match="a path in a workspace folder"):
        register("main.ml.lost", experiment="/Shared/nowhere/lost")
