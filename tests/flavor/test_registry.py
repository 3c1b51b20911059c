"""Versions, their lineage and what the registry says about them."""

import pickle
import shutil

import mlflow
import numpy as np
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, audit_for, logistic, make_rows, sets

WINDOWS = {"first_window": 4, "last_window": 9}
WRITES = [
    "create_run",
    "log_artifacts",
    "log_inputs",
    "create_logged_model",
    "log_model_artifacts",
    "finalize_logged_model",
    "create_model_version",
    "update_run",
]


@pytest.fixture
def first(store):
    make_rows().assign(key=range(600)).to_csv("reference.csv", index=False)
    return cm.register(
        "m", logistic(), "reference.csv", label="y", id="key", policy="commit_reject"
    )


def recalibrate(parent=1, seed=7, key="incident"):
    rows = make_rows(seed=seed)
    audit = audit_for(logistic(), rows)
    version = registry.publish_recalibrated(
        connect(), "m", parent, audit, key, WINDOWS, rows[FEATURES]
    )
    return version, audit


def test_a_version_states_its_promise_rates_and_data(first):
    client = connect()
    version = client.get_model_version_by_alias("m", "champion")
    for sentence in first.audit.rule.promise():
        assert sentence in version.description
    assert f"Defers: {first.audit.rate('deferral'):.1%}" in version.description
    assert "reference.csv" in version.tags["conformal_monitor.data"]
    expected = float(version.tags["conformal_monitor.expected_deferral"])
    assert expected == pytest.approx(first.audit.rate("deferral"), abs=1e-4)
    run = client.get_run(version.run_id)
    inputs = {used.tags[0].value: used.dataset for used in run.inputs.dataset_inputs}
    assert set(inputs) == {"calibration", "audit"}
    assert "reference.csv" in str(mlflow.data.get_source(inputs["audit"]).to_dict())
    assert run.info.status == "FINISHED"
    page = mlflow.artifacts.load_text(f"runs:/{version.run_id}/report.html")
    assert first.audit.rule.rule_id in page


def test_labels_stay_text_in_a_description(store):
    labels = ("![x](y)", "<b>yes</b>")
    cm.register("m", logistic(labels), make_rows(labels=labels), label="y")
    description = connect().get_model_version("m", "1").description
    assert r"!\[x\](y)" in description
    assert "<b>" not in description


def test_a_recalibrated_version_keeps_all_but_the_rule(first):
    client, rows = connect(), make_rows(50, seed=9)[FEATURES]
    second, _ = recalibrate()
    third, audit = recalibrate(parent=second, seed=8)

    stored = registry.read_version(client, "m", third)
    assert (stored.audit, stored.parent) == (audit, second)
    old, new = (mlflow.pyfunc.load_model(uri) for uri in (first.model_uri, stored.model_uri))
    assert new.metadata.signature == old.metadata.signature
    assert new.predict(rows).proba_1.tolist() == old.predict(rows).proba_1.tolist()
    assert set(new.predict(rows).rule_id) == {audit.rule.rule_id}
    description = client.get_model_version("m", str(third)).description
    assert "from version 2" in description
    assert "windows 4 to 9" in description
    assert registry.alias_version(client, "m", "champion") == 1
    assert registry.reference_ids(client, "m", third) == set(map(str, range(600)))
    assert registry.reference_features(client, "m", third).equals(make_rows(seed=8)[FEATURES])
    assert registry.find_rule(client, "m", first.audit.rule.rule_id) == 1
    assert registry.find_rule(client, "m", "r' or 1") is None


@pytest.mark.parametrize("write", WRITES)
def test_a_recalibration_stopped_after_any_write_gives_one_version(write, first, monkeypatch):
    real = getattr(MlflowClient, write)

    def write_and_stop(*arguments, **options):
        real(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(MlflowClient, write, write_and_stop)
        recalibrate()
    (version, audit), client = recalibrate(), connect()
    assert version == len(client.search_model_versions()) == 2
    assert cm.load_model("models:/m/2").audit == audit
    assert client.get_run(client.get_model_version("m", "2").run_id).info.status == "FINISHED"


def test_audits_of_logged_probabilities_need_no_classifier(first, tmp_path):
    (stored,) = (tmp_path / "mlruns").rglob("base_model")
    for file in stored.glob("model.*"):
        file.write_text("not a model")
    rows = make_rows(400, seed=4)
    log = rows[["y"]].assign(p=logistic().predict_proba(rows[FEATURES])[:, 1])

    assert len(cm.audit("m", log, label="y", probability="p", rows=200).windows) == 2
    loaded = cm.load_model(first.model_uri)
    assert loaded.rule == first.audit.rule
    with pytest.raises(cm.InputError, match="base model cannot be loaded"):
        loaded.predict(rows)


def test_a_scorer_travels_without_the_store(first, tmp_path):
    sent = pickle.dumps(registry.scorer(connect(), "m", 1))
    shutil.rmtree(tmp_path / "mlruns")
    scorer, rows = pickle.loads(sent), make_rows(20)
    assert scorer.columns == FEATURES
    np.testing.assert_array_equal(scorer(rows), logistic().predict_proba(rows[FEATURES]))


def test_one_of_our_models_can_be_the_base_of_a_new_registration(first):
    rows = make_rows(seed=6)
    again = cm.register("m", "models:/m@champion", rows, label="y", alpha=0.2)
    expected = again.audit.rule.predict(logistic().predict_proba(rows[FEATURES]))
    assert sets(cm.load_model("models:/m@champion").predict(rows)) == sets(expected)


def test_log_model_joins_the_active_run_and_describes_its_version(store):
    model, rows = logistic(), make_rows()
    audit = audit_for(model, rows)
    with mlflow.start_run() as run:
        info = cm.log_model(model, audit=audit, registered_model_name="it's", input_example=rows)
    client = connect()
    assert info.run_id == run.info.run_id
    assert cm.load_model(info.model_uri).audit == audit
    assert audit.rule.promise()[0] in client.get_model_version("it's", "1").description
    assert client.get_registered_model("it's").tags["conformal_monitor"] == "true"
    assert registry.find_rule(client, "it's", audit.rule.rule_id) == 1
    assert registry.alias_version(client, "it's", "champion") is None


def test_versions_registered_by_hand_are_told_apart_by_flavor(store, tmp_path):
    client, audit = connect(), audit_for(logistic(), make_rows())
    cm.save_model(None, tmp_path / "ours", audit=audit)
    mlflow.sklearn.save_model(logistic(), tmp_path / "plain", pip_requirements=[])
    client.create_registered_model("m")
    for folder in ("ours", "plain"):
        client.create_model_version("m", str(tmp_path / folder))
    assert registry.find_rule(client, "m", audit.rule.rule_id) == 1
    with pytest.raises(cm.InputError, match="not a conformal-monitor model"):
        registry.read_version(client, "m", 2)
    with pytest.raises(cm.InputError, match="no base model"):
        registry.scorer(client, "m", 1)


def test_no_feature_rows_are_stored_if_that_is_switched_off(store, tmp_path):
    cm.register("m", logistic(), make_rows(), label="y", store_features=False)
    assert registry.reference_features(connect(), "m", 1) is None
    assert not list((tmp_path / "mlruns").rglob("*.parquet"))
