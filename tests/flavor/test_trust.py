"""What we assume of a base model is checked, and nothing that it does reaches our records."""

import json
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature
from mlflow.pyfunc.scoring_server import invocations
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import conformal_monitor as cm
from conformal_monitor.tracking.registry.models import reference_features
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, audit_of, make_rows, over_json, save_pyfunc
from tests.flavor.support import true_probability as chance
from tests.support import is_older

pytestmark = pytest.mark.filterwarnings("ignore:The signature declares no inputs")


def registered(model, rows=None, **options):
    rows = make_rows() if rows is None else rows
    return cm.load_model(cm.register("m", model, rows, label="y", **options).model_uri)


UNTRUSTWORTHY = {
    "sorts": (lambda x: np.sort(chance(x)), "another order"),
    "groups": (lambda x: chance(x.sort_values("c")), "another order"),
    "looks back": (lambda x: chance(x.assign(b=x.b.shift(fill_value=0))), "another order"),
    "centres": (lambda x: chance(x - x.mean()), "with other rows"),
    "ranks": (lambda x: x.a.rank(pct=True), "with other rows"),
    "drops repeats": (lambda x: chance(x.drop_duplicates()), "returned 2 rows for 3"),
    "drops rows": (lambda x: chance(x[x.c < 2]), "must score each row"),
}


@pytest.mark.parametrize(("model", "message"), UNTRUSTWORTHY.values(), ids=UNTRUSTWORTHY)
def test_scores_that_depend_on_other_rows_are_refused(model, message, store, tmp_path):
    rows = make_rows()
    with pytest.raises(cm.InputError, match=message):
        cm.register("m", model, rows, label="y")
    audit = audit_of(chance(rows), rows.y.to_numpy())
    with pytest.raises(cm.InputError, match=message):
        cm.save_model(model, tmp_path / "saved", audit=audit, input_example=rows[FEATURES])


@pytest.mark.parametrize(
    "model",
    [
        lambda x: pd.DataFrame({"probability": chance(x)}, x.index).sort_values("probability"),
        lambda x: pd.Series(chance(x), (x.c.rank() - 1).astype(int) + 10),
        lambda x: np.column_stack([1 - chance(x), chance(x)]).squeeze(),
        lambda x: chance(x).squeeze(),
    ],
    ids=["sorted with its index", "an index of its own", "squeezed pair", "squeezed number"],
)
def test_each_row_gets_its_own_probabilities(model, store):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cm.ConformalMonitorWarning)
        loaded = registered(model)
    rows = make_rows(50, seed=4).set_axis([7, 3] * 25)
    for request in (rows, rows[:1]):
        np.testing.assert_allclose(loaded.predict(request).proba_1, chance(request))


def test_a_random_model_is_registered_with_a_notice(store):
    def dropout(x):
        return chance(x.assign(a=x.a + np.random.default_rng(next(seeds)).normal(0, 0.3, len(x))))

    seeds = iter(range(1000))
    with pytest.warns(cm.ConformalMonitorWarning, match="The base model is random"):
        registered(dropout)


def test_what_it_does_to_its_input_and_output_stays_with_it(store, tmp_path):
    buffer = np.zeros(1000)

    def careless(x):
        buffer[: len(x)] = chance(x)
        x.loc[:, "a"] = 0.0
        x["tags"].iloc[0].append("seen")
        x.drop(columns="b", inplace=True)
        return buffer[: len(x)]

    rows, held_out = (make_rows(seed=s).assign(tags=[["new"] for _ in range(600)]) for s in (0, 1))
    log = {"prediction_log": str(tmp_path / "log"), "log_columns": ["a", "tags"]}
    loaded = registered(careless, rows, audit_data=held_out, **log)
    request = rows[:3].drop(columns="y")
    first = loaded.predict_proba(request)
    loaded.predict(request[::-1])

    assert loaded.rule.thresholds == pytest.approx(cm.calibrate(chance(rows), rows.y).thresholds)
    assert rows.tags.tolist() == [["new"]] * 600
    pd.testing.assert_frame_equal(rows.drop(columns="tags"), make_rows())
    np.testing.assert_allclose(first[:, 1], chance(request))
    assert reference_features(connect(), "m", 1).a.tolist() == rows.a.tolist()
    (file,) = (tmp_path / "log").iterdir()
    lines = [json.loads(line) for line in file.read_text().splitlines()]
    assert [(line["a"], line["tags"]) for line in lines] == [(a, ["new"]) for a in request.a[::-1]]


def test_an_error_of_mlflows_schema_check_keeps_its_reason(store, tmp_path):
    rows = make_rows().assign(note="x" * 40)
    signature = infer_signature(rows[FEATURES].astype({"c": "int64"}))
    uri = save_pyfunc(tmp_path / "base", lambda p: p, signature=signature)
    with pytest.raises(cm.InputError, match=r"column c\. Can not safely convert float64 to int64"):
        cm.register("m", uri, rows, label="y")


def areas(names, seed=0):
    rows = make_rows(seed=seed)
    area = pd.Series(np.array(names, dtype=object)[np.digitize(rows.a, [-0.5, 0.5])], dtype=object)
    return rows.drop(columns="a").assign(area=area)


def encoded(rows, *steps):
    encoder = make_pipeline(*steps, OneHotEncoder(handle_unknown="ignore"))
    columns = make_column_transformer((encoder, ["area"]), remainder="passthrough")
    return make_pipeline(columns, LogisticRegression()).fit(rows.drop(columns="y"), rows.y)


@pytest.mark.parametrize("source", ["with gaps", "without"])
@pytest.mark.parametrize(
    ("gap", "steps"),
    [(None, []), (np.nan, []), (np.nan, [SimpleImputer(strategy="most_frequent")])],
    ids=["None", "NaN", "imputed"],
)
def test_a_gap_reaches_the_model_as_it_did_in_training(gap, steps, source, store):
    rows = areas([gap, "EU", "US"])
    model, features = encoded(areas([gap, "EU", "US"], seed=1), *steps), rows.drop(columns="y")
    data = rows.dropna() if source == "without" else rows
    uri = cm.register("m", model, data, label="y").model_uri
    expected = model.predict_proba(features)[:, 1]
    nullable = features.astype({"area": "string"})  # which early MLflow's own check refuses
    for request in [features] if is_older("mlflow", "3.1") else [features, nullable]:
        np.testing.assert_allclose(mlflow.pyfunc.load_model(uri).predict(request).proba_1, expected)
    if source == "without" and is_older("pandas", "3"):
        return  # the server makes a word of a null, and registration saw no gap to undo that by
    records = json.loads(features.to_json(orient="records", double_precision=15))
    for form in ("dataframe_records", "instances"):
        np.testing.assert_allclose(over_json(uri, {form: records}).proba_1, expected)


def test_a_csv_request_keeps_the_region_na_or_is_refused(store):
    def over_csv(uri, features):
        model, text = mlflow.pyfunc.load_model(uri), features.to_csv(index=False)
        reply = invocations(text, "text/csv", model, model.metadata.get_input_schema())
        return pd.DataFrame(json.loads(reply.response)["predictions"])

    rows = areas(["NA", "EU", "US"])
    model, features = encoded(rows), rows.drop(columns="y")
    uri = cm.register("m", model, rows, label="y").model_uri
    np.testing.assert_allclose(over_csv(uri, features).proba_1, model.predict_proba(features)[:, 1])
    gap = features[:1].assign(area=None)
    real_gap = over_json(uri, {"dataframe_records": gap.to_dict("records")})
    np.testing.assert_allclose(real_gap.proba_1, model.predict_proba(gap)[:, 1])

    uri = cm.register("m", model, areas(["NA", "EU", None]), label="y").model_uri
    with pytest.raises(cm.InputError, match="may hold 'NA' or a gap"):
        over_csv(uri, features)


def test_gaps_that_only_python_can_tell_apart_are_refused(store):
    rows = areas([None, "EU", np.nan])
    with pytest.raises(cm.InputError, match="spells its gaps as both"):
        cm.register("m", encoded(rows), rows, label="y")


@pytest.mark.parametrize("typed", [False, True], ids=["plain", "typed_inputs"])
def test_a_time_keeps_its_zone(typed, store):
    class ByHour(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return (model_input["at"].dt.hour.to_numpy() + 0.5) / 24

    hours = pd.Series(pd.date_range("2026-03-20", periods=600, freq="h", tz="Australia/Sydney"))
    expected = (hours.dt.hour + 0.5) / 24
    rows = pd.DataFrame({"at": hours, "y": (np.random.default_rng(0).random(600) < expected) * 1})
    uri = cm.register("m", ByHour(), rows, label="y", typed_inputs=typed).model_uri
    in_utc = hours.dt.tz_convert("UTC")
    answers = mlflow.pyfunc.load_model(uri).predict(pd.DataFrame({"at": in_utc}))
    np.testing.assert_allclose(answers.proba_1, expected)
    for times in (hours, in_utc):
        records = [{"at": time.isoformat()} for time in times]
        np.testing.assert_allclose(over_json(uri, {"dataframe_records": records}).proba_1, expected)
    with pytest.raises(cm.InputError, match="falls in a clock change"):
        over_json(uri, {"dataframe_records": [{"at": "2026-04-05T02:30:00"}]})
