"""``register``, from the command line and from Python."""

import json
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier

import conformal_monitor as cm
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, logistic, make_rows
from tests.support import draw, draw_classes

REGISTER = ("register", "churn", "--data", "rows.csv", "--label", "y")
SCORED = (*REGISTER, "--probability", "p")


def scored(n=600, seed=0):
    p, y = draw(np.random.default_rng(seed), n)
    return pd.DataFrame({"p": p, "y": y})


def with_class_one(count):
    rows = scored(1000)
    return pd.concat([rows[rows.y == 0][:200], rows[rows.y == 1][:count]])


def changed(column, value):
    rows = scored().astype({column: object})
    rows.loc[5, column] = value
    return rows


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cm.ConformalMonitorWarning)
        warnings.filterwarnings("ignore", ".*probabilit.*class", cm.ConformalMonitorWarning)
        return cm.register(*arguments, **options)


def test_it_prints_the_promise_and_the_rates_and_sets_the_champion(cli, store):
    scored().to_csv("rows.csv", index=False)
    outcome = cli(*SCORED, "--alpha", "0=0.2", "--alpha", "1=0.1", "--class-window", "100")
    audit = cm.load_model("models:/churn@champion").audit
    said = " ".join(outcome.out.split())
    assert outcome.code == 0
    assert "Class 0 is in the set for at least 80% of its next 100 cases" in said
    assert f"Defers {audit.rate('deferral'):.1%}" in said
    assert sum(entry.n for entry in audit.rule.by_class) + audit.table.n == 600


def test_the_same_rows_give_the_same_rule_as_a_new_version(cli, store):
    scored().to_csv("rows.csv", index=False)
    first, second, other = (
        json.loads(cli(*SCORED, "--json", *seed).out) for seed in ([], [], ["--seed", 1])
    )
    assert first["rule_id"] == second["rule_id"] != other["rule_id"]
    assert connect().get_registered_model("churn").aliases == {"champion": 3}


def test_a_base_model_is_given_by_uri(cli, store):
    uri = mlflow.sklearn.log_model(logistic(), name="plain", pip_requirements=[]).model_uri
    make_rows().to_csv("rows.csv", index=False)
    assert cli(*REGISTER, "--base-model", uri).code == 0
    answers = mlflow.pyfunc.load_model("models:/churn@champion").predict(make_rows()[FEATURES])
    assert answers.proba_1.tolist() == [*logistic().predict_proba(make_rows()[FEATURES])[:, 1]]


def test_with_audit_rows_the_rule_is_that_of_calibrate(store):
    rows, held_out = scored(), scored(seed=1)
    made = quietly("m", None, rows, audit_data=held_out, label="y", probability="p", method="dkwm")
    assert made.audit == cm.calibrate(rows.p, rows.y, method="dkwm").audit(held_out.p, held_out.y)


BAD = {
    "above one": (changed("p", 1.3), SCORED, "between 0 and 1"),
    "negative": (changed("p", -0.1), SCORED, "between 0 and 1"),
    "missing": (changed("p", np.nan), SCORED, "missing"),
    "no sum of one": (scored().assign(proba_0=0.5, proba_1=0.7), REGISTER, "sum to 1"),
    "hard": (scored().assign(p=lambda rows: rows.p.round()), SCORED, "hard predictions"),
    "reversed": (scored().assign(p=lambda rows: 1 - rows.p), SCORED, "--positive"),
    "unknown label": (changed("y", "maybe"), SCORED, "maybe"),
    "one class": (with_class_one(0), SCORED, "class"),
    "absent class": (with_class_one(0), (*SCORED, "--classes", 0, "--classes", 1), "22"),
    "no label column": (scored().drop(columns="y"), SCORED, "'y'"),
    "no probability column": (scored().drop(columns="p"), SCORED, "'p'"),
    "nothing to calibrate": (scored(), REGISTER, "--base-model"),
    "no rows": (scored()[:0], SCORED, "rows"),
    "infeasible": (with_class_one(42), SCORED, "give 43 in all"),
    "alpha": (scored(), (*SCORED, "--alpha", 1.5), "alpha"),
    "alpha of no class": (scored(), (*SCORED, "--alpha", "2=0.1"), "unknown class '2'"),
    "no such model": (scored(), (*REGISTER, "--base-model", "models:/nope/1"), "Cannot fetch"),
    "no such folder": (scored(), (*REGISTER, "--base-model", "nope"), "Cannot fetch"),
    "two sources": (scored(), (*SCORED, "--base-model", "x"), "one of the two"),
    "no audit file": (scored(), (*SCORED, "--audit-data", "nope.csv"), "nope.csv"),
    "name": (scored(), ("register", "a/b", *SCORED[2:]), "cannot name a model"),
}


@pytest.mark.parametrize(("rows", "command", "message"), BAD.values(), ids=BAD)
def test_bad_input_gets_one_message_and_leaves_nothing(rows, command, message, cli, store):
    rows.to_csv("rows.csv", index=False)
    outcome = cli(*command)
    assert (outcome.code, outcome.out) == (2, "")
    # Early releases of MLflow log their migrations.
    (said,) = (line for line in outcome.err.splitlines() if line and "INFO" not in line)
    assert said.startswith("Error: ")
    assert message in said
    assert not connect().search_registered_models()
    assert [experiment.name for experiment in connect().search_experiments()] == ["Default"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (make_rows().drop(columns="b"), "'b'"),
        (make_rows().replace({"y": {1: 7}}), "7"),
        (make_rows().query("y == 0"), "Class 1 has 0"),
        (make_rows().assign(c=[np.nan] + [0.0] * 599), "'c' has missing values"),
    ],
    ids=["missing feature", "unknown label", "absent class", "gap"],
)
def test_rows_that_do_not_fit_the_base_model_leave_the_champion_alone(rows, message, store):
    cm.register("m", logistic(), make_rows(), label="y")
    with pytest.raises(cm.InputError, match=message):
        cm.register("m", logistic(), rows, label="y")
    assert len(connect().search_model_versions()) == 1


def test_21_rows_of_a_class_are_infeasible_and_22_suffice(store):
    options = {"label": "y", "probability": "p", "audit_data": scored(seed=1)}
    with pytest.raises(cm.InfeasibleError, match="22") as refused:
        cm.register("m", None, with_class_one(21), **options)
    assert (refused.value.label, refused.value.rows_needed) == (1, 22)
    assert quietly("m", None, with_class_one(22), **options).audit.rule.by_class[1].u == 1


def test_scarce_labels_can_all_be_used_for_calibration(store):
    options = {"label": "y", "probability": "p"}
    with pytest.raises(cm.InfeasibleError, match="leave_one_out=True"):
        cm.register("m", None, with_class_one(30), **options)
    assert quietly("m", None, with_class_one(43), **options).audit.rule.by_class[1].n == 22
    made = quietly("m", None, with_class_one(30), leave_one_out=True, **options)
    assert made.audit.rule.by_class[1].n == 30
    assert cm.load_model(made.model_uri).audit.proxy
    assert "leave-one-out" in connect().get_model_version("m", "2").description
    assert len(cm.audit("m", scored(seed=2), rows=200, **options).windows) == 3


def test_the_name_of_an_ordinary_model_is_not_taken_over(store):
    mlflow.sklearn.log_model(logistic(), registered_model_name="churn", pip_requirements=[])
    with pytest.raises(cm.InputError, match="holds ordinary models"):
        cm.register("churn", "models:/churn/1", make_rows(), label="y")
    assert len(connect().search_model_versions()) == 1


def test_a_forests_training_rows_are_noticed_and_fresh_rows_are_not(store):
    training = make_rows(seed=1)
    forest = RandomForestClassifier(30, random_state=0).fit(training[FEATURES], training.y)
    with pytest.warns(cm.ConformalMonitorWarning, match="look like those of training rows"):
        cm.register("m", forest, training, label="y")
    assert not quietly("m", forest, make_rows(), label="y").notices


@pytest.mark.parametrize("ids", [{"id": "key"}, {}], ids=["by id", "by content"])
def test_audit_rows_that_calibration_saw_are_noticed_and_left_out(ids, store):
    rows = scored(1000).assign(key=range(1000))
    options = {"label": "y", "probability": "p", **ids}
    with pytest.warns(cm.ConformalMonitorWarning, match="overlap: 100 of 500"):
        made = cm.register("m", None, rows[:600], audit_data=rows[500:], **options)
    assert made.audit == made.audit.rule.audit(rows.p[600:], rows.y[600:])
    with pytest.warns(cm.ConformalMonitorWarning, match="rates are optimistic"):
        assert cm.register("m", None, rows, audit_data=rows, **options).audit.selected


def test_tied_scores_are_not_taken_for_overlap(store):
    rows, held_out = (scored(seed=seed).round(2) for seed in (0, 1))
    made = quietly("m", None, rows, audit_data=held_out, label="y", probability="p")
    assert made.audit.table.n == 600


def test_many_classes_get_advice_on_a_joint_delta(store):
    proba, y = draw_classes(np.random.default_rng(0), 3000, 10, signal=2)
    rows = pd.DataFrame(proba).add_prefix("proba_").assign(y=y)
    with pytest.warns(cm.ConformalMonitorWarning, match="joint_delta=True"):
        cm.register("m", None, rows, label="y")
    rule = quietly("m", None, rows, label="y", joint_delta=True).audit.rule
    assert np.prod([entry.confidence for entry in rule.by_class]) >= 0.9


def test_a_segment_can_be_calibrated_and_audited_on_its_own(cli, store):
    def two_regions(seed):
        hard, y = draw(np.random.default_rng(seed), 2000, negative=(3, 4), positive=(3, 3))
        south = pd.DataFrame({"p": hard, "y": y, "region": "south"})
        rows = pd.concat([scored(6000, seed).assign(region="north"), south])
        return rows.sample(frac=1, random_state=0)

    two_regions(0).to_csv("rows.csv", index=False)
    fresh = two_regions(1)
    south = fresh[fresh.region == "south"]
    assert cli(*SCORED).code == 0
    pooled = cm.load_model("models:/churn@champion").rule
    outcome = cli(*SCORED, "--where", "region=south")
    own = cm.load_model("models:/churn@champion").rule

    assert "only for rows where region = south" in " ".join(outcome.err.split())
    assert "where region = south" in connect().get_model_version("churn", "2").description
    assert pooled.audit(south.p, south.y).rate("coverage", 0) < 0.85
    assert min(own.audit(south.p, south.y).rate("coverage", c) for c in (0, 1)) > 0.88
    options = {"label": "y", "probability": "p", "where": {"region": "south"}}
    result = cm.audit("churn", fresh, rows=1000, **options)
    assert [record.verdict.status for record in result.windows] == ["ok", "ok"]


def test_the_best_setting_within_budgets_is_chosen_on_rows_of_its_own(cli, store):
    scored(6000).to_csv("rows.csv", index=False)
    outcome = cli(*SCORED, "--best", "deferral", "--budgets", "wrong_singleton=0.08")
    assert outcome.code == 0, outcome.err
    audit = cm.load_model("models:/churn@champion").audit
    assert sum(entry.n for entry in audit.rule.by_class) + audit.table.n < 4100
    assert "wrong" in connect().get_model_version("churn", "1").description.split("Rule `")[1]
