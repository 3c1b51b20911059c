"""Databricks' inference tables, as its documentation lays them out."""

import json

import deltalake
import pandas as pd
import pytest
from mlflow.utils.proto_json_utils import NumpyEncoder

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.reference import read_reference
from tests.data.logs import as_requests, counts, expected, make_log, settings_for, to_database

LOG = make_log(72 * 4 + 6)
DAYS = expected(LOG, 72)
LABELS = pd.DataFrame({"case_id": [f"r{at // 6}-{at % 6}" for at in LOG.index], "y": LOG["y"]})
OPTIONS = {"id": "case_id", "probability": None, "every": "1d"}


@pytest.fixture
def labels(tmp_path):
    LABELS.to_csv(tmp_path / "labels.csv", index=False)
    return tmp_path / "labels.csv"


@pytest.mark.parametrize("form", ["dataframe_split", "dataframe_records", "instances", "inputs"])
def test_every_form_of_request(form, labels):
    requests = as_requests(LOG, form)
    assert counts(requests, labels=labels, **OPTIONS) == DAYS
    settings = settings_for(labels=labels, id="case_id", probability=None, time="request_time")
    assert list(read_reference(settings, requests, features=["x"]).features["x"]) == list(LOG["p"])


@pytest.mark.parametrize("place", ["delta", "csv", "database"])
def test_wherever_the_table_is(place, labels, tmp_path):
    requests, options = as_requests(LOG), {}
    if place == "delta":
        deltalake.write_deltalake(source := tmp_path / "payload", requests)
        options["time"] = "request_time"
    elif place == "csv":
        requests.to_csv(source := tmp_path / "payload.csv", index=False)
    else:
        source = to_database(f"sqlite:///{tmp_path / 'log.db'}", payload=requests)
        options["table"] = "payload"
    assert counts(source, labels=labels, **OPTIONS, **options) == DAYS


def test_the_older_layout_with_plain_probabilities_and_the_callers_ids(tmp_path):
    requests = as_requests(LOG, plain=True)
    requests["timestamp_ms"] = requests.pop("request_time").dt.as_unit("ms").astype("int64")
    LOG[["id", "y"]].to_parquet(tmp_path / "labels.parquet")
    options = {"labels": tmp_path / "labels.parquet", "probability": "prediction[1]"}
    assert counts(requests, every="1d", **options) == DAYS


def test_a_served_models_own_answers_are_audited(store, labels):
    made = cm.register("m", None, make_log(2_000, seed=2), label="y", probability="p", positive=1)
    model, requests = cm.load_model(made.model_uri), as_requests(LOG)
    answers = model.predict(pd.DataFrame({"proba_0": 1 - LOG["p"], "proba_1": LOG["p"]}))
    for at in requests.index:
        records = answers[6 * at : 6 * at + 6].to_dict("records")
        requests.loc[at, "response"] = json.dumps({"predictions": records}, cls=NumpyEncoder)
    result = cm.audit("m", requests, labels=labels, label="y", id="case_id", every="1d")
    assert [window.verdict.counts for window in result.windows] == expected(LOG, 72, model.rule)
    assert not any(window.notices for window in result.windows)


def test_failed_and_oversized_requests(labels):
    requests = as_requests(LOG)
    requests.loc[0, ["status_code", "response"]] = 400, '{"error_code": "BAD_REQUEST"}'
    requests.loc[1, "request"] = None
    with pytest.warns(ConformalMonitorWarning, match="1 answered requests.*without their payload"):
        found = counts(requests, labels=labels, **OPTIONS)
    assert found == counts(LOG[12:], every="1d")


def test_an_answer_that_does_not_fit_its_request_is_refused(labels):
    requests = as_requests(LOG)
    requests.loc[3, "response"] = '{"predictions": [0.5]}'
    with pytest.raises(cm.InputError, match="Request r3 "):
        counts(requests, labels=labels, **OPTIONS)
