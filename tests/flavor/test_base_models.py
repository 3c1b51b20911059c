"""Every kind of base model, with the real library, through saving and loading."""

import catboost
import lightgbm
import mlflow
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC

import conformal_monitor as cm
from tests.flavor.support import (
    FEATURES,
    audit_of,
    make_rows,
    reloaded,
    save_pyfunc,
    sets,
    true_probability,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*Add type hints", "ignore:.*not name its classes")

LABELS = {"0/1": (0, 1), "-1/1": (-1, 1), "booleans": (False, True), "text": ("no", "yes")}
CATBOOST = {"iterations": 10, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
LIGHTGBM = {"verbose": -1, "n_jobs": 1, "num_leaves": 4}


def fit_with_labels(make):
    def fit(x, y, _codes):
        model = make().fit(x, y)
        return model, model.predict_proba, sorted(set(y))

    return fit


def fit_native_catboost(x, y, _codes):
    model = catboost.CatBoost(CATBOOST | {"loss_function": "Logloss"}).fit(x, y)
    return model, lambda x: model.predict(x, prediction_type="Probability"), sorted(set(y))


def fit_xgboost(x, _y, codes):
    model = xgboost.XGBClassifier(n_estimators=10, n_jobs=1).fit(x, codes)
    return model, model.predict_proba, None


def fit_xgboost_booster(x, _y, codes):
    model = xgboost.train({"objective": "binary:logistic"}, xgboost.DMatrix(x, codes), 10)
    return model, lambda x: model.predict(xgboost.DMatrix(x)), None


def fit_lightgbm_booster(x, _y, codes):
    model = lightgbm.train(LIGHTGBM | {"objective": "binary"}, lightgbm.Dataset(x, codes), 10)
    return model, model.predict, None


def fit_pyfunc(x, _y, codes):
    inner = LogisticRegression().fit(x, codes)

    class Generic(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            risk = inner.predict_proba(model_input)[:, 1]
            return pd.DataFrame({"flag": (risk > 0.5).astype(float), "risk": risk})

    return Generic(), inner.predict_proba, None


# Each gives the model, its own probabilities, and its labels if it keeps any.
KINDS = {
    "sklearn": fit_with_labels(LogisticRegression),
    "xgboost": fit_xgboost,
    "xgboost booster": fit_xgboost_booster,
    "lightgbm": fit_with_labels(lambda: lightgbm.LGBMClassifier(n_estimators=10, **LIGHTGBM)),
    "lightgbm booster": fit_lightgbm_booster,
    "catboost": fit_with_labels(lambda: catboost.CatBoostClassifier(**CATBOOST)),
    "catboost native": fit_native_catboost,
    "pyfunc": fit_pyfunc,
}


def fitted(kind, labels, order):
    """The model, and a function that gives its probabilities in the order ``order``."""
    training = make_rows(300, labels, seed=1)
    codes = (training.y == order[1]).astype(int)
    model, predict, own = KINDS[kind](training[FEATURES], training.y, codes)

    def in_order(rows):
        proba = predict(rows[FEATURES])
        proba = np.column_stack([1 - proba, proba]) if proba.ndim == 1 else proba
        return proba if own is None else proba[:, [own.index(label) for label in order]]

    return model, in_order


def logged_as_usual(kind, model, path):
    """Saved as its library's users save it, so that its pyfunc returns hard labels."""
    flavor = getattr(mlflow, kind.split()[0])
    pickled = {"serialization_format": "cloudpickle"} if kind == "sklearn" else {}
    if kind == "lightgbm":
        flavor, pickled = mlflow.sklearn, {"serialization_format": "cloudpickle"}
    if kind == "pyfunc":
        flavor.save_model(str(path), python_model=model, pip_requirements=[])
    else:
        flavor.save_model(model, str(path), pip_requirements=[], **pickled)
    return str(path)


def output_of(kind):
    return {"score_output": "risk"} if kind == "pyfunc" else {}


@pytest.mark.parametrize("order", [1, -1], ids=["sorted", "reversed"])
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_fitted_model_comes_back_with_the_same_sets_and_label_types(
    kind, labels, order, tmp_path
):
    classes, rows = labels[::order], make_rows(400, labels)
    model, probabilities = fitted(kind, labels, classes)
    audit = audit_of(probabilities(rows), rows.y.to_numpy(), classes)
    expected = audit.rule.predict(probabilities(rows))

    loaded = reloaded(model, tmp_path, audit, input_example=rows[FEATURES], **output_of(kind))
    answers = loaded.predict(rows[FEATURES])

    pd.testing.assert_frame_equal(answers, expected, rtol=0, atol=1e-12)
    assert {type(label) for found in sets(answers) for label in found} == {type(labels[0])}
    assert (answers.prediction == rows.y).mean() > 0.65


@pytest.mark.parametrize(("kind", "labels"), [*zip(KINDS, [*LABELS.values()] * 2, strict=True)])
def test_a_logged_model_is_registered_by_its_probabilities_and_copied_as_it_is(
    kind, labels, store, tmp_path
):
    rows = make_rows(400, labels)
    model, probabilities = fitted(kind, labels, labels)
    uri = logged_as_usual(kind, model, tmp_path / "base")
    rows.to_csv("rows.csv", index=False)

    made = cm.register("m", uri, "rows.csv", label="y", **output_of(kind))

    answers = mlflow.pyfunc.load_model(made.model_uri).predict(rows[FEATURES])
    assert repr(made.audit.rule.classes) == repr(labels)
    np.testing.assert_allclose(answers[f"proba_{labels[1]}"], probabilities(rows)[:, 1], atol=1e-7)
    copy = tmp_path / mlflow.artifacts.download_artifacts(made.model_uri) / "base_model"
    for original in (tmp_path / "base").iterdir():
        assert (copy / original.name).read_bytes() == original.read_bytes()


def test_columns_are_matched_through_classes_whatever_their_order(store):
    training, rows = make_rows(300, ("ok", "fraud"), seed=1), make_rows(600, ("ok", "fraud"))
    usual = LogisticRegression().fit(training[FEATURES], training.y)
    turned = LogisticRegression().fit(training[FEATURES], training.y)
    turned.classes_ = usual.classes_[::-1].copy()
    turned.coef_, turned.intercept_ = -usual.coef_, -usual.intercept_

    made = [cm.register("m", model, rows, label="y", positive="fraud") for model in (usual, turned)]

    first, second = (cm.load_model(each.model_uri) for each in made)
    assert (first.rule.classes, second.rule.classes) == (("fraud", "ok"), ("ok", "fraud"))
    assert first.rule.thresholds == pytest.approx(second.rule.thresholds)
    assert [*map(set, sets(first.predict(rows)))] == [*map(set, sets(second.predict(rows)))]


def test_label_names_do_not_change_the_thresholds(store):
    found = []
    for labels in LABELS.values():
        model, _ = fitted("sklearn", labels, labels)
        make_rows(400, labels).to_csv("rows.csv", index=False)
        rule = cm.load_model(cm.register("m", model, "rows.csv", label="y").model_uri).rule
        assert repr(rule.classes) == repr(labels)
        found.append(list(rule.thresholds.values()))
    assert found == [found[0]] * len(LABELS)


@pytest.mark.parametrize("kind", ["xgboost", "xgboost booster"])
def test_a_wrongly_assumed_class_order_is_refused_and_can_be_given(kind, store):
    labels = ("ok", "fraud")
    model, probabilities = fitted(kind, labels, labels)
    rows = make_rows(600, labels)
    with pytest.raises(cm.InputError, match="other class's"):
        cm.register("m", model, rows, label="y")
    for told in ({"positive": "fraud"}, {"classes": labels}):
        loaded = cm.load_model(cm.register("m", model, rows, label="y", **told).model_uri)
        assert loaded.predict(rows).proba_fraud.tolist() == probabilities(rows)[:, 1].tolist()


def test_a_model_fitted_on_codes_takes_labels_only_when_told_their_order(store):
    model, rows = fitted("sklearn", (0, 1), (0, 1))[0], make_rows(600, ("ok", "fraud"))
    with pytest.raises(cm.InputError, match=r"labels are 'fraud', 'ok'.*`classes`"):
        cm.register("m", model, rows, label="y")
    for told in ({"classes": ["ok", "fraud"]}, {"positive": "fraud"}):
        made = cm.register("m", model, rows, label="y", **told)
        assert (cm.load_model(made.model_uri).predict(rows).prediction == rows.y).mean() > 0.7


def test_logits_are_refused_until_they_are_called_so(store, tmp_path):
    uri, rows = save_pyfunc(tmp_path / "base", lambda p: np.log(p / (1 - p))), make_rows()
    with pytest.raises(cm.InputError, match="logits=True"):
        cm.register("m", uri, rows, label="y")
    loaded = cm.load_model(cm.register("m", uri, rows, label="y", logits=True).model_uri)
    np.testing.assert_allclose(loaded.predict(rows).proba_1, true_probability(rows))


def test_three_classes_in_an_unsorted_order_are_noticed(store):
    rows = make_rows(1200)
    codes = np.digitize(rows.a + np.random.default_rng(0).normal(size=1200) / 3, [-0.5, 0.5])
    order = ["low", "medium", "high"]
    rows["y"] = np.array(order)[codes]
    options = {"objective": "multi:softprob", "num_class": 3}
    model = xgboost.train(options, xgboost.DMatrix(rows[FEATURES][:400], codes[:400]), 5)
    with pytest.raises(cm.InputError, match="in the order 'low', 'medium', 'high'"):
        cm.register("m", model, rows[400:], label="y")
    made = cm.register("m", model, rows[400:], label="y", classes=order)
    assert made.audit.rule.classes == tuple(order)
    assert made.audit.rate("singleton") > 0.3


@pytest.mark.parametrize(
    ("answer", "options"),
    [
        (lambda p: p, {}),
        (lambda p: np.column_stack([1 - p, p]), {}),
        (lambda p: pd.DataFrame({"proba_yes": p, "proba_no": 1 - p, "label": p > 0.5}), {}),
        (lambda p: {"probabilities": np.column_stack([1 - p, p]), "label": p > 0.5}, {}),
        (lambda p: [{"s": [1 - v, v], "label": "x"} for v in p], {"score_output": "s"}),
        (lambda p: pd.DataFrame({"good": p, "bad": 1 - p}), {"score_output": ["bad", "good"]}),
        (lambda p: np.log(p / (1 - p))[:, None], {"logits": True}),
        (lambda p: np.log(np.column_stack([1 - p, p])) + 3, {"logits": True}),
    ],
    ids=["1-D", "matrix", "by class", "mapping", "records", "named", "logit", "logits"],
)
def test_a_generic_pyfunc_may_give_its_scores_in_any_shape(answer, options, tmp_path):
    rows = make_rows(400, ("no", "yes"))
    audit = audit_of(true_probability(rows), rows.y.to_numpy())
    uri = save_pyfunc(tmp_path / "base", answer)
    loaded = reloaded(uri, tmp_path / "ours", audit, input_example=rows[FEATURES], **options)
    np.testing.assert_allclose(loaded.predict(rows[FEATURES]).proba_yes, true_probability(rows))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda p: (p > 0.5).astype(int), "hard labels"),
        (lambda p: np.where(p > 0.5, "yes", "no"), "hard labels"),
        (lambda p: (p > 0.5).astype(float), "hard predictions"),
        (lambda p: pd.DataFrame({"u": p, "v": p}), "score_output"),
        (lambda p: 4 * p - 2, "between 0 and 1"),
        (lambda p: p[1:], "must score each row"),
    ],
    ids=["integers", "text", "floats", "unclear", "margins", "short"],
)
def test_a_generic_pyfunc_without_probabilities_is_refused(answer, message, tmp_path):
    rows, uri = make_rows(400), save_pyfunc(tmp_path / "base", answer)
    audit = audit_of(true_probability(rows), rows.y.to_numpy())
    with pytest.raises(cm.InputError, match=message):
        cm.save_model(uri, tmp_path / "ours", audit=audit, input_example=rows[FEATURES])
    with pytest.raises(cm.InputError, match="may return hard labels"):
        cm.save_model(uri, tmp_path / "ours", audit=audit)
    assert not (tmp_path / "ours").exists()


def test_models_that_have_no_probabilities_are_refused(tmp_path):
    rows = make_rows(400)
    x, audit = rows[FEATURES], audit_of(true_probability(rows), rows.y.to_numpy())
    hinge = xgboost.train({"objective": "binary:hinge"}, xgboost.DMatrix(x, rows.y), 2)
    refused = [
        (LinearSVC().fit(x, rows.y), "no predict_proba"),
        (logged_as_usual("sklearn", LinearRegression().fit(x, rows.y), tmp_path / "r"), "no pred"),
        (RandomForestClassifier(), "not fitted"),
        (hinge, "'binary:hinge', does not give probabilities"),
        (lightgbm.train(LIGHTGBM, lightgbm.Dataset(x, rows.y), 2), "'regression', does not"),
        (LogisticRegression().fit(x, rows.y.map({0: "a", 1: "b"})), "classes are 'a', 'b'"),
        (str(tmp_path), "not an MLflow model"),
    ]
    for model, message in refused:
        with pytest.raises(cm.InputError, match=message):
            cm.save_model(model, tmp_path / "ours", audit=audit)
