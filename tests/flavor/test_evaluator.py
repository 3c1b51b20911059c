"""``mlflow.models.evaluate``, through the installed entry point."""

import mlflow
import pandas as pd
import pytest
from mlflow.models import EvaluationResult, MetricThreshold
from mlflow.models.evaluation.validation import ModelValidationFailedException
from scipy.stats import binomtest

import conformal_monitor as cm
from conformal_monitor.tracking.evaluator import ConformalEvaluator
from tests.flavor.support import FEATURES, logistic, make_rows

LABELS = ("no", "yes")


@pytest.mark.parametrize(
    "how",
    [{"model_type": "conformal"}, {"model_type": "classifier", "evaluators": "conformal_monitor"}],
    ids=["by type", "by name"],
)
def test_it_logs_the_table_kpis_and_intervals_for_threshold_validation(how, store, tmp_path):
    base, rows = logistic(LABELS), make_rows(500, LABELS, seed=5)
    made = cm.register("m", base, make_rows(600, LABELS), label="y", prediction_log="log")
    result = mlflow.models.evaluate(made.model_uri, rows, targets="y", **how)

    fresh = made.audit.rule.audit(base.predict_proba(rows[FEATURES]), rows.y)
    covered, total = fresh.table.count("coverage", "yes")
    interval = binomtest(covered, total).proportion_ci()
    logged = mlflow.last_active_run().data.metrics
    assert logged == result.metrics
    assert logged["coverage/class_yes"] == covered / total
    assert logged["coverage/class_yes/ci_low"] == pytest.approx(interval.low)
    assert not (tmp_path / "log").exists()
    result.save(tmp_path / "result")
    table = EvaluationResult.load(tmp_path / "result").artifacts["conformal_table"].content
    pd.testing.assert_frame_equal(table, fresh.table.to_frame(), check_names=False)

    met = {"coverage/class_yes": MetricThreshold(0.85, greater_is_better=True)}
    mlflow.validate_evaluation_results(met, result)
    missed = {"deferral": MetricThreshold(0.01, greater_is_better=False)}
    with pytest.raises(ModelValidationFailedException, match="deferral"):
        mlflow.validate_evaluation_results(missed, result)


def test_it_stays_out_of_other_models_evaluations(store, monkeypatch):
    calls, evaluate = [], ConformalEvaluator.evaluate
    monkeypatch.setattr(
        ConformalEvaluator, "evaluate", lambda *a, **k: calls.append(evaluate(*a, **k)) or calls[-1]
    )
    base, rows = logistic(), make_rows(100)
    uri = mlflow.sklearn.log_model(base, name="plain", pip_requirements=[]).model_uri
    result = mlflow.models.evaluate(uri, rows, targets="y", model_type="classifier")
    assert calls == [None]
    assert "accuracy_score" in result.metrics
    assert not [name for name in [*result.metrics, *result.artifacts] if "cover" in name]
    assert not ConformalEvaluator.can_evaluate(model_type="regressor", evaluator_config={})
