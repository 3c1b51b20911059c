"""The log that a served model writes."""

import resource

import mlflow
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.flavor.support import FEATURES, audit_for, logistic, make_rows, reloaded, strict_json


def logged(folder):
    lines = (line for file in sorted(folder.iterdir()) for line in file.read_text().splitlines())
    return pd.DataFrame(map(strict_json, lines))


@pytest.fixture
def model(tmp_path):
    base, rows = logistic(), make_rows()
    options = {"prediction_log": tmp_path / "log", "log_columns": ["b", "shop"]}
    return reloaded(base, tmp_path / "m", audit_for(base, rows), input_example=rows, **options)


def test_audit_reads_the_log_as_it_is(store, tmp_path):
    def with_ids(rows, first):
        return rows.assign(order=range(first, first + len(rows)))

    reference, live = with_ids(make_rows(), 0), with_ids(make_rows(400, seed=3), 1000)
    config = {"label": "y", "id": "order"}
    made = cm.register("m", logistic(), reference, prediction_log="log", **config)
    answers = mlflow.pyfunc.load_model(made.model_uri).predict(live.drop(columns="y"))
    live[["order", "y"]].sample(frac=1, random_state=0).to_csv("labels.csv", index=False)

    result = cm.audit("m", "log", labels="labels.csv", rows=200, **config)

    tables = [record.verdict.table for record in result.windows]
    assert tables[0] + tables[1] == made.audit.rule.audit(answers.proba_1, live.y).table


def test_a_line_has_id_time_exact_probabilities_rule_and_chosen_columns(model, tmp_path):
    request = make_rows(3)[FEATURES].assign(id=["x", None, 'a"\nb'], shop=["Åre", None, "7"])
    answers = model.predict(request)
    log = logged(tmp_path / "log")
    assert log.columns.tolist() == ["id", "time", "proba_0", "proba_1", "rule_id", "b", "shop"]
    assert log.id.tolist() == answers.id.tolist() == ["x", answers.id[1], 'a"\nb']
    assert len(answers.id[1]) == 32
    assert log.proba_1.tolist() == answers.proba_1.tolist()
    assert log.shop.isna().tolist() == [False, True, False]
    assert abs(pd.Timestamp(log.time[0]) - pd.Timestamp.now("UTC")) < pd.Timedelta(minutes=5)


def test_a_full_disk_fails_no_prediction_but_is_reported(model, tmp_path, caplog):
    rows = make_rows(50)[FEATURES]
    expected = model.predict(rows).prediction_set.tolist()
    (file,) = (tmp_path / "log").iterdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size + 100, limits[1]))
    try:
        during = [model.predict(rows).prediction_set.tolist() for _ in range(3)]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    model.predict(rows)

    assert during == [expected] * 3
    assert len(logged(tmp_path / "log")) == 100
    failure, recovery = (r.getMessage() for r in caplog.records if "prediction_log" in r.name)
    assert "Cannot write the prediction log" in failure
    assert "150 rows were lost" in recovery


def test_nothing_is_logged_unless_asked_for(model, tmp_path, monkeypatch):
    rows = make_rows(5)[FEATURES]
    model.get_raw_model().predict_proba(rows)
    monkeypatch.setenv("CONFORMAL_MONITOR_PREDICTION_LOG", "")
    assert "id" not in cm.load_model(tmp_path / "m").predict(rows)
    assert not (tmp_path / "log").exists()
