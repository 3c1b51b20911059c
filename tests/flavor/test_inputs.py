"""What a model takes: pipelines, categories, gaps, arrays and bare probabilities."""

import io
import json

import catboost
import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from mlflow.exceptions import MlflowException
from mlflow.models import infer_signature, validate_serving_input
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import conformal_monitor as cm
from tests.flavor.support import FEATURES, audit_for, logistic, make_rows, reloaded, sets
from tests.support import draw

pytestmark = pytest.mark.filterwarnings("ignore:The signature declares no inputs")


def mixed_rows(seed=0):
    rows = make_rows(500, seed=seed)
    return pd.DataFrame(
        {
            "note": np.where(rows.a > 0, "late payment again", "paid on time"),
            "plan type": pd.Categorical(np.where(rows.b > 0, "gold", "basic"), ["gold", "basic"]),
            "amount": rows.a,
            "y": rows.y,
        }
    )


def aged_rows(seed=0):
    rows = make_rows(500, seed=seed)
    return pd.DataFrame({"age": (40 + 10 * rows.a).astype(int), "b": rows.b, "y": rows.y})


def fit(model, rows):
    return model.fit(rows.drop(columns="y"), rows.y)


def test_a_pipeline_gets_a_frame_and_its_answers_line_up_with_the_input(tmp_path):
    steps = (
        (TfidfVectorizer(), "note"),
        (OneHotEncoder(), ["plan type"]),
        ("passthrough", ["amount"]),
    )
    model = fit(make_pipeline(make_column_transformer(*steps), LogisticRegression()), mixed_rows(1))
    rows = mixed_rows()
    features = rows.drop(columns="y")
    loaded = reloaded(model, tmp_path, audit_for(model, rows), input_example=features)
    shuffled = features.sample(frac=1, random_state=0)

    for request in (shuffled, shuffled.astype({"plan type": str})):
        answers = loaded.predict(request[["amount", "plan type", "note"]])
        assert answers.index.equals(shuffled.index)
        np.testing.assert_array_equal(answers.proba_1, model.predict_proba(shuffled)[:, 1])


def test_a_pipeline_of_bare_documents_scores_each_row(store):
    training, rows = mixed_rows(1), mixed_rows()[["note", "y"]]
    model = make_pipeline(TfidfVectorizer(), LogisticRegression()).fit(training.note, training.y)
    loaded = mlflow.pyfunc.load_model(cm.register("m", model, rows, label="y").model_uri)
    for request in (rows[["note"]], rows.note.tolist()):
        assert loaded.predict(request).proba_1.tolist() == [*model.predict_proba(rows.note)[:, 1]]


@pytest.mark.parametrize(
    "model",
    [
        xgboost.XGBClassifier(n_estimators=5, enable_categorical=True, n_jobs=1),
        lightgbm.LGBMClassifier(n_estimators=5, verbose=-1, n_jobs=1),
        catboost.CatBoostClassifier(5, cat_features=[0], verbose=0, allow_writing_files=False),
        HistGradientBoostingClassifier(max_iter=5),
    ],
    ids=lambda model: type(model).__name__,
)
def test_native_categories_keep_their_meaning_when_they_arrive_as_text(model, store):
    rows = mixed_rows().drop(columns="note")
    fit(model, mixed_rows(1).drop(columns="note"))
    rows.to_csv("rows.csv", index=False)
    # CatBoost does not record whether it was fitted on text or on categories.
    data = rows if isinstance(model, catboost.CatBoost) else "rows.csv"
    loaded = mlflow.pyfunc.load_model(cm.register("m", model, data, label="y").model_uri)
    features = rows.drop(columns="y")
    for some in (features, features[features["plan type"] == "basic"]):
        for request in (some, some.astype({"plan type": str})):
            np.testing.assert_allclose(
                loaded.predict(request).proba_1, model.predict_proba(some)[:, 1]
            )


def test_a_booster_that_knows_only_codes_is_never_given_codes_made_up_for_a_request(store):
    rows = mixed_rows().drop(columns="note")
    features = rows.drop(columns="y")
    codes = features.assign(**{"plan type": features["plan type"].cat.codes}).to_numpy()
    named = {"feature_names": [*features], "feature_types": ["c", "q"], "enable_categorical": True}
    model = xgboost.train(
        {"objective": "binary:logistic"}, xgboost.DMatrix(codes, rows.y, **named), 3
    )
    with pytest.raises(cm.InputError, match="'plan type' only by their codes"):
        cm.register("m", model, rows.astype({"plan type": str}), label="y")
    loaded = cm.load_model(cm.register("m", model, rows, label="y").model_uri)
    basic = (features["plan type"] == "basic").to_numpy()
    answers = loaded.predict(features[basic].astype({"plan type": str}))
    assert answers.proba_1.tolist() == [*model.predict(xgboost.DMatrix(codes[basic], **named))]


@pytest.mark.parametrize("example_type", ["int64", "Int64"])
def test_a_gap_in_whole_numbers_is_scored_if_the_classifier_takes_gaps(example_type, tmp_path):
    model, rows = fit(HistGradientBoostingClassifier(max_iter=5), aged_rows(1)), aged_rows()
    example = rows[["age", "b"]].astype({"age": example_type})
    with pytest.warns(cm.ConformalMonitorWarning, match="declares no inputs.*'age'"):
        loaded = reloaded(model, tmp_path, audit_for(model, rows), input_example=example)

    for ages in ([30, 40], [30, None]):
        request = pd.DataFrame({"age": ages, "b": 0.5})
        for typed in (request, request.astype({"age": "Int64"})):
            assert loaded.predict(typed).proba_1.tolist() == [*model.predict_proba(request)[:, 1]]
    records = [{"age": 30, "b": 0.5}, {"age": None, "b": 0.5}]
    for form in ("dataframe_records", "instances", "inputs"):
        for count in (1, 2):
            served = validate_serving_input(str(tmp_path), json.dumps({form: records[-count:]}))
            assert served.proba_1.tolist() == [*model.predict_proba(request)[-count:, 1]]
    with pytest.raises(cm.InputError, match="needs the column 'age'"):
        loaded.predict(pd.DataFrame({"b": [0.5]}))
    with pytest.raises(cm.InputError, match="Column 'age' cannot be read"):
        loaded.predict(pd.DataFrame({"age": ["thirty"], "b": 0.5}))


def test_a_gap_that_the_classifier_cannot_take_is_named(tmp_path):
    model, rows = fit(LogisticRegression(), aged_rows(1)), aged_rows()
    loaded = reloaded(model, tmp_path, audit_for(model, rows), input_example=rows[["age", "b"]])
    assert loaded.metadata.get_input_schema() == infer_signature(rows[["age", "b"]]).inputs
    with pytest.raises(MlflowException, match="column age"):
        loaded.predict(pd.DataFrame({"age": [30, None], "b": 0.5}))
    with pytest.raises(cm.InputError, match="Column 'b' has missing values"):
        loaded.predict(pd.DataFrame({"age": 30, "b": [0.5, None]}))


def test_typed_inputs_declares_the_types_all_the_same(tmp_path):
    model, rows = fit(HistGradientBoostingClassifier(max_iter=5), aged_rows(1)), aged_rows()
    example = rows[["age", "b"]]
    audit = audit_for(model, rows)
    loaded = reloaded(model, tmp_path, audit, input_example=example, typed_inputs=True)
    assert loaded.metadata.get_input_schema() == infer_signature(example).inputs


def test_the_base_models_signature_is_carried(tmp_path):
    model, rows = logistic(), make_rows()
    signature = infer_signature(rows[FEATURES], rows.y)
    mlflow.sklearn.save_model(model, tmp_path / "base", signature=signature, pip_requirements=[])
    loaded = reloaded(tmp_path / "base", tmp_path / "ours", audit_for(model, rows))
    assert loaded.metadata.get_input_schema() == signature.inputs
    outputs = loaded.metadata.get_output_schema().input_names()
    assert outputs == loaded.predict(rows[FEATURES]).columns.tolist()
    assert loaded.predict(rows[FEATURES][:0]).columns.tolist() == outputs


@pytest.mark.parametrize("signed", [False, True], ids=["fitted", "tensor signature"])
def test_a_model_fitted_on_an_array_takes_arrays_and_frames(signed, store):
    training, rows = make_rows(seed=1), make_rows()
    base = model = LogisticRegression().fit(training[FEATURES].to_numpy(), training.y)
    array = rows[FEATURES].to_numpy()
    if signed:
        signature = infer_signature(array)
        base = mlflow.sklearn.log_model(model, signature=signature, pip_requirements=[]).model_uri
    with pytest.raises(cm.InputError, match="takes 3 unnamed columns"):
        cm.register("m", base, rows.assign(extra=1.0), label="y")
    loaded = mlflow.pyfunc.load_model(cm.register("m", base, rows, label="y").model_uri)
    for request in (array, rows[FEATURES]):
        np.testing.assert_allclose(
            loaded.predict(request).proba_1, model.predict_proba(array)[:, 1]
        )


def test_codes_that_lost_their_leading_zeros_are_refused_not_misread(tmp_path):
    rows = mixed_rows()[["plan type", "y"]]
    rows["plan type"] = rows["plan type"].cat.rename_categories(["007", "7"])
    model = fit(make_pipeline(OneHotEncoder(), LogisticRegression()), rows)
    loaded = reloaded(model, tmp_path, audit_for(model, rows), input_example=rows)
    assert loaded.predict(pd.DataFrame({"plan type": ["007", "7"]})).proba_1.nunique() == 2
    with pytest.raises(cm.InputError, match="leading zeros"):
        loaded.predict(pd.DataFrame({"plan type": [7, 7]}))


def test_without_a_base_model_the_input_is_probabilities(tmp_path):
    p, codes = draw(np.random.default_rng(0), 600)
    y = np.array(["no", "yes"])[codes]
    audit = cm.calibrate(p[:300], y[:300]).audit(p[300:], y[300:])
    loaded = reloaded(None, tmp_path, audit)
    requests = [
        p,
        p.tolist(),
        np.column_stack([1 - p, p]),
        pd.DataFrame({"risk": p}),
        pd.DataFrame({"proba_no": 1 - p}),
        pd.DataFrame({"proba_yes": p, "other": 1, "proba_no": 1 - p}),
        pd.DataFrame({"yes": p, "no": 1 - p}),
    ]
    for request in requests:
        assert sets(loaded.predict(request)) == sets(audit.rule.predict(p))
    with pytest.raises(cm.InputError, match="Name them 'proba_no', 'proba_yes'"):
        loaded.predict(pd.DataFrame({"u": p, "v": 1 - p}))


def test_large_batches_give_the_same_sets_and_cannot_be_changed_by_accident():
    p, y = draw(np.random.default_rng(0), 12_000)
    rule = cm.calibrate(p[:300], y[:300])
    large, small = rule.predict(p, "set_exclusion"), rule.predict(p[:500], "set_exclusion")
    pd.testing.assert_frame_equal(large[:500], small)
    assert sets(small) == [sets(rule.predict([value]))[0] for value in p[:500]]
    with pytest.raises(TypeError, match="share their lists"):
        large.prediction_set[0].append(2)
    small.prediction_set[0].append(2)
    assert sum(2 in labels for labels in small.prediction_set) == 1


def test_rows_on_a_threshold_keep_their_sets_when_csv_moves_their_last_digits():
    rows = make_rows()
    rows[FEATURES] = 5 + rows[FEATURES] / 100
    model = fit(make_pipeline(StandardScaler(), LogisticRegression()), rows)
    features, proba = rows[FEATURES], model.predict_proba(rows[FEATURES])
    parsed = pd.read_csv(io.StringIO(features.to_csv(index=False)))
    assert abs(model.predict_proba(parsed) - proba).max() > 1e-14
    for alpha in np.linspace(0.1, 0.5, 20):
        rule = cm.calibrate(proba, rows.y, alpha=alpha)
        assert sets(rule.predict(model.predict_proba(parsed))) == sets(rule.predict(proba))
