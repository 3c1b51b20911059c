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


@pytest.mark.parametrize("as_id", [int, "{:05}".format], ids=["numbers", "text"])
def test_audit_reads_the_growing_log_of_two_workers_as_it_is(as_id, store):
    def with_ids(rows, first):
        orders = range(first, first + len(rows))
        return rows.assign(order=[*map(as_id, orders)], shop=[order % 2 for order in orders])

    with_ids(make_rows(), 0).to_csv("reference.csv", index=False)
    live = with_ids(make_rows(400, seed=3), 1000)
    live[["order", "y"]].sample(frac=1, random_state=0).to_csv("labels.csv", index=False)
    config = {"label": "y", "id": "order", "segments": ["shop"]}
    made = cm.register("m", logistic(), "reference.csv", prediction_log="log", **config)
    workers = [mlflow.pyfunc.load_model(made.model_uri) for _ in range(2)]

    for window in (live[:200], live[200:]):
        for worker, rows in zip(workers, (window[::2], window[1::2]), strict=True):
            worker.predict(rows.drop(columns="y"))
        (record,) = cm.audit("m", "log", labels="labels.csv", rows=200, **config).windows

        proba = logistic().predict_proba(window[FEATURES])
        assert record.verdict.table == made.audit.rule.audit(proba, window.y).table
        assert {part.value: part.table.n for part in record.verdict.segments} == {
            "0": 100,
            "1": 100,
        }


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
