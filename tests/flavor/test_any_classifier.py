"""Functions, labels as an array, and scores that come beside their labels."""

import sys
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import conformal_monitor as cm
from tests.flavor.support import FEATURES, logistic, make_rows, over_json, run
from tests.flavor.support import true_probability as chance

WORDS = ("no", "yes")


def test_labels_may_come_as_an_array_beside_a_frame_an_array_or_probabilities(store):
    rows, model = make_rows(labels=WORDS).set_axis(np.arange(600)[::-1]), logistic(WORDS)
    x, proba = rows[FEATURES], model.predict_proba(rows[FEATURES])
    on_arrays = LogisticRegression().fit(
        *(make_rows(300, WORDS, 1)[c].values for c in (FEATURES, "y"))
    )
    expected = cm.register("m", model, rows, label="y").audit.rule.thresholds
    for base, data, labels in [
        (model, x, rows.y),
        (model, x, rows.y.tolist()),
        (on_arrays, x.to_numpy(), rows.y.to_numpy()),
        (None, proba, rows.y),
        (None, proba[:, 1], rows[["y"]]),
    ]:
        made = cm.register("m", base, data, label=labels)
        assert made.audit.rule.thresholds == pytest.approx(expected)
    made = cm.register("m", model, x[:400], label=rows.y[:400], audit_data=(x[400:], rows.y[400:]))
    assert made.audit.table.n == 200


def test_labels_that_do_not_line_up_are_refused(store):
    rows = make_rows().sample(frac=1, random_state=0)
    x, y = rows[FEATURES], rows.y
    for data, labels, message in [
        (x, y[1:], "600 rows but 599 labels"),
        (x, y.sample(frac=1, random_state=1), "different orders"),
        (x, np.eye(2)[y], "one-hot"),
        ("rows.csv", y, "name of its label column"),
        (sparse.csr_matrix(x), y, "sparse matrix"),
    ]:
        with pytest.raises(cm.InputError, match=message):
            cm.register("m", logistic(), data, label=labels)


@pytest.mark.parametrize("typed", [False, True], ids=["plain", "typed_inputs"])
@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_a_function_gets_texts_in_the_form_that_they_were_registered_in(form, typed, store):
    def score(texts):
        assert type(texts) is type(form(["x"]))
        return [len(text) / 100 for text in texts]

    rows = make_rows()
    texts = ["x" * int(100 * p + 0.5) for p in chance(rows).clip(0.01)]
    uri = cm.register("m", score, form(texts), label=rows.y, typed_inputs=typed).model_uri
    expected = [len(text) / 100 for text in texts[:5]]
    assert mlflow.pyfunc.load_model(uri).predict(texts[:5]).proba_1.tolist() == expected
    assert over_json(uri, {"inputs": texts[:5]}).proba_1.tolist() == expected


def test_a_function_is_audited_and_recalibrated_like_any_other(store):
    def score(x):
        return 1 / (1 + np.exp(-1.7 * (x[:, 0] + x[:, 1] / 2 - 0.3)))

    rows = make_rows(1000, WORDS)
    cm.register("m", score, rows[FEATURES].to_numpy(), label=rows.y, classes=WORDS)
    drifted = make_rows(3000, WORDS, seed=8).assign(a=lambda rows: rows.a - 1.2)
    assert "breach" in set(cm.audit("m", drifted, label="y", rows=500).to_frame().status)
    answers = mlflow.pyfunc.load_model("models:/m/2").predict(drifted[FEATURES].to_numpy())
    np.testing.assert_allclose(answers.proba_yes, chance(drifted))


def test_a_function_takes_its_own_module_along(store, tmp_path, monkeypatch):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "own_scores.py").write_text(
        "WEIGHT = 1.7\n"
        "def score(x):\n"
        "    import scipy.special\n"
        "    return scipy.special.expit(WEIGHT * x.a)\n"
    )
    monkeypatch.syspath_prepend(tmp_path / "code")
    from own_scores import score

    made = cm.register("m", score, make_rows(), label="y")
    monkeypatch.delitem(sys.modules, "own_scores")
    program = "import conformal_monitor as cm; print(cm.load_model('models:/m/1').predict_proba("
    program += "[{'a': 0, 'b': 1, 'c': 1}]))"
    assert run(sys.executable, "-c", program, cwd=tmp_path).strip() == "[[0.5 0.5]]"
    assert not made.notices


def ranked(p, most=2):
    pairs = [{"label": "no", "score": 1 - p}, {"label": "yes", "score": p}]
    return sorted(pairs, key=lambda pair: -pair["score"])[:most]


BY_NAME = {
    "columns": lambda x: pd.DataFrame({"yes": chance(x), "no": 1 - chance(x)}),
    "keys": lambda x: {"proba_yes": chance(x), "proba_no": 1 - chance(x)},
    "records": lambda x: [{"yes": p, "no": 1 - p} for p in chance(x)],
    "nested": lambda x: [{"probabilities": {"yes": p, "no": 1 - p}} for p in chance(x)],
    "ranked": lambda x: [ranked(p) for p in chance(x)],
    "ranked in a frame": lambda x: pd.DataFrame([ranked(p) for p in chance(x)]),
    "zero-shot": lambda x: [
        {"sequence": "", "labels": [e["label"] for e in row], "scores": [e["score"] for e in row]}
        for row in map(ranked, chance(x))
    ],
}


@pytest.mark.parametrize("model", BY_NAME.values(), ids=BY_NAME)
def test_outputs_that_name_their_classes_count_by_name_and_need_no_notice(model, store):
    rows = make_rows(labels=WORDS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cm.ConformalMonitorWarning)
        loaded = cm.load_model(cm.register("m", model, rows, label="y").model_uri)
    np.testing.assert_allclose(loaded.predict(rows).proba_yes, chance(rows))


def winners(x):
    return pd.DataFrame([ranked(p, 1)[0] for p in chance(x)])


NO_PROBABILITIES = {
    "winner": (winners, {}, "winning label"),
    "winner, named": (winners, {"score_output": "score"}, "winning label"),
    "winner, renamed": (
        lambda x: winners(x).set_axis(["prediction", "confidence"], axis=1),
        {"score_output": "confidence"},
        "winning label",
    ),
    "winner, bare": (lambda x: winners(x).score, {}, "winning label"),
    "top one": (lambda x: [ranked(p, 1) for p in chance(x)], {}, "only some labels"),
    "sorted": (lambda x: np.sort(np.c_[chance(x), 1 - chance(x)]), {}, "winning label"),
    "multi-label": (lambda x: np.c_[chance(x), chance(x)], {}, "must sum to 1"),
    "ragged": (lambda x: [[p] * (1 + (p > 0.5)) for p in chance(x)], {}, "not a table"),
    "nothing": (lambda x: None, {}, "not probabilities"),
    "gaps": (lambda x: np.where(x.c > 2, np.nan, chance(x)), {}, "NaN"),
}


@pytest.mark.parametrize(
    ("model", "options", "why"), NO_PROBABILITIES.values(), ids=NO_PROBABILITIES
)
def test_outputs_that_are_no_probabilities_of_fixed_classes_are_refused(model, options, why, store):
    with pytest.raises(cm.InputError, match=why):
        cm.register("m", model, make_rows(labels=WORDS), label="y", **options)


def test_a_label_beside_the_second_classs_probability_is_no_winners_score(store):
    def score(x):
        return pd.DataFrame({"label": np.where(chance(x) > 0.5, "yes", "no"), "score": chance(x)})

    rows = make_rows(labels=WORDS)
    made = cm.register("m", score, rows, label="y", score_output="score", positive="yes")
    sure = rows[chance(rows) > 0.5]
    np.testing.assert_allclose(cm.load_model(made.model_uri).predict(sure).proba_yes, chance(sure))
