"""A model carries its code, its requirements and our runtime."""

import importlib
import shutil
import sys
import zipfile
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import conformal_monitor as cm
from conformal_monitor.tracking.packaging.runtime import runtime_wheel
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import (
    FEATURES,
    audit_for,
    logistic,
    make_rows,
    reloaded,
    run,
    sets,
    strict_json,
    tool_environment,
)
from tests.support import need

OWN_MODULE = """
import importlib.metadata, os, pathlib
import narwhals
from sklearn.base import BaseEstimator, TransformerMixin

if report := os.environ.get("LIST_PACKAGES_IN"):
    names = [found.name for found in importlib.metadata.distributions()]
    pathlib.Path(report).write_text(" ".join(names))

class Doubler(TransformerMixin, BaseEstimator):
    def fit(self, x, y=None):
        self.feature_names_in_ = x.columns.to_numpy()
        return self

    def transform(self, x):
        return 2 * narwhals.from_native(x).to_numpy()
"""


@pytest.fixture
def own_code(tmp_path, monkeypatch):
    """A fitted pipeline with a transformer of the user's, and that module's file."""
    file = tmp_path / "project" / "own_steps.py"
    file.parent.mkdir()
    file.write_text(OWN_MODULE)
    monkeypatch.syspath_prepend(file.parent)
    step, training = importlib.import_module("own_steps").Doubler(), make_rows(300, seed=1)
    model = make_pipeline(step, RandomForestClassifier(10, max_depth=3, random_state=0))
    yield model.fit(training[FEATURES], training.y), file
    del sys.modules["own_steps"]


def requirements(path):
    return (Path(path) / "requirements.txt").read_text().splitlines()


def test_a_recalibrated_version_runs_in_an_environment_built_from_its_own_requirements(
    own_code, store, tmp_path
):
    need(shutil.which("uv", path=tool_environment()["PATH"]), "uv")
    (model, file), rows = own_code, make_rows()
    cm.register("m", model, make_rows(seed=2), label="y", code_paths=[file])
    audit = audit_for(model, rows)
    version = registry.publish_recalibrated(connect(), "m", 1, audit, "key", {}, None)
    folder = mlflow.artifacts.download_artifacts(f"models:/m/{version}", dst_path="download")
    file.unlink()
    (elsewhere := tmp_path / "elsewhere").mkdir()
    rows[FEATURES].to_csv(elsewhere / "rows.csv", index=False)

    command = [sys.executable, "-m", "mlflow", "models", "predict", "--env-manager", "uv"]
    command += ["-m", tmp_path / folder, "-t", "csv", "-i", "rows.csv", "-o", "out.json"]
    run(*command, cwd=elsewhere, LIST_PACKAGES_IN=tmp_path / "packages.txt", PYTHONPATH="")

    answers = strict_json((elsewhere / "out.json").read_text())["predictions"]
    assert sets(answers) == sets(audit.rule.predict(model.predict_proba(rows[FEATURES])))
    installed = set((tmp_path / "packages.txt").read_text().replace("-", "_").split())
    assert {"conformal_monitor_runtime", "narwhals", "scikit_learn"} <= installed
    assert not installed & {"prefect", "evidently", "conformal_monitor", "duckdb"}


def test_a_models_runtime_never_replaces_the_installed_package(tmp_path):
    name, content = runtime_wheel()
    (tmp_path / name).write_bytes(content)
    with zipfile.ZipFile(tmp_path / name) as wheel:
        assert not [entry for entry in wheel.namelist() if entry.startswith("conformal_monitor/")]
        wheel.extractall(tmp_path / "site")
    where = "import site; site.addsitedir('site'); import conformal_monitor as m; print(m.__file__)"
    assert run(sys.executable, "-c", where, cwd=tmp_path).strip() == cm.__file__
    assert "conformal_monitor_runtime.d" in run(sys.executable, "-S", "-c", where, cwd=tmp_path)


def test_a_logged_model_whose_code_was_left_behind_is_mended_by_code_paths(own_code, tmp_path):
    (model, file), rows = own_code, make_rows()
    options = {"serialization_format": "cloudpickle", "pip_requirements": []}
    mlflow.sklearn.save_model(model, tmp_path / "base", **options)
    audit, example = audit_for(model, rows), rows[FEATURES]
    sys.path.remove(str(file.parent))
    del sys.modules["own_steps"]

    with pytest.raises(cm.InputError, match=r"own_steps.*code_paths"):
        cm.save_model(tmp_path / "base", tmp_path / "ours", audit=audit, input_example=example)
    cm.save_model(
        tmp_path / "base", tmp_path / "ours", audit=audit, input_example=example, code_paths=[file]
    )

    del sys.modules["own_steps"]
    answers = cm.load_model(tmp_path / "ours").predict(example)
    np.testing.assert_array_equal(answers.proba_1, model.predict_proba(example)[:, 1])


def test_code_that_would_be_left_behind_is_named(own_code, tmp_path):
    model, rows = own_code[0], make_rows()
    with pytest.warns(cm.ConformalMonitorWarning, match="your module 'own_steps'"):
        cm.save_model(model, tmp_path / "m", audit=audit_for(model, rows), input_example=rows)


def test_code_that_no_module_holds_is_stored_by_value(tmp_path):
    training, rows = make_rows(300, seed=1), make_rows()
    model = make_pipeline(FunctionTransformer(lambda x: np.tanh(x)), logistic())
    model.fit(training[FEATURES], training.y)
    with pytest.warns(cm.ConformalMonitorWarning, match="cloudpickle.*<lambda>"):
        loaded = reloaded(model, tmp_path, audit_for(model, rows), input_example=rows)
    expected = model.predict_proba(rows[FEATURES])[:, 1]
    np.testing.assert_array_equal(loaded.predict(rows[FEATURES]).proba_1, expected)


def test_the_base_models_requirements_are_carried_but_never_our_name(tmp_path):
    model, rows, base = logistic(), make_rows(), tmp_path / "base"
    mlflow.sklearn.save_model(model, base, pip_requirements=[])
    (base / "wheels").mkdir()
    (base / "wheels" / "own-1.0-py3-none-any.whl").touch()
    (base / "constraints.txt").touch()
    carried = ["scikit-learn==1.5.0", "numpy<2", "conformal-monitor-extras==1"]
    local = ["wheels/own-1.0-py3-none-any.whl", "-c constraints.txt"]
    ours = ["conformal-monitor==0.1.0", "Conformal_Monitor[spark] @ file:///somewhere"]
    (base / "requirements.txt").write_text("\n".join(["mlflow==2.9.0", *carried, *local, *ours]))

    audit = audit_for(model, rows)
    options = {"input_example": rows, "extra_pip_requirements": ["rich"]}
    cm.save_model(base, tmp_path / "ours", audit=audit, **options)

    assert requirements(tmp_path / "ours") == [
        f"mlflow=={mlflow.__version__}",
        *carried,
        "base_model/wheels/own-1.0-py3-none-any.whl",
        "-c base_model/constraints.txt",
        "rich",
        f"runtime/{runtime_wheel()[0]}",
    ]


def test_the_rule_is_stored_as_exact_json_and_an_edit_is_caught(tmp_path):
    audit = audit_for(logistic(), make_rows())
    cm.save_model(None, tmp_path, audit=audit)
    stored = strict_json((tmp_path / "rule.json").read_text())
    assert [entry["threshold"] for entry in stored["classes"]] == [*audit.rule.thresholds.values()]
    assert cm.load_model(tmp_path).audit == audit
    assert set(mlflow.models.Model.load(tmp_path).flavors) == {
        "conformal_monitor",
        "python_function",
    }
    with pytest.raises(cm.InputError, match="not an empty folder"):
        cm.save_model(None, tmp_path, audit=audit)

    for file, old, new, message in [
        ("rule.json", '"alpha": 0.1', '"alpha": 0.01', "edited after calibration"),
        ("serving.json", "{", "", "damaged"),
    ]:
        (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
        with pytest.raises(cm.InputError, match=message):
            cm.load_model(tmp_path)


def test_fixed_thresholds_own_scores_and_custom_policies_are_served_like_any_rule(tmp_path):
    rows = make_rows()
    proba = logistic().predict_proba(rows[FEATURES])
    scores = -np.log(proba)
    costs = cm.Costs(false_negative=5, false_positive=1, deferral=0.4)
    rules = {
        "own": (cm.calibrate(scores[:300], rows.y[:300], own_scores=True), scores),
        "fixed": (costs.threshold_rule(proba[:300], rows.y[:300]), proba),
    }
    policy = cm.Policy.commit_on(["01", "11"], 1)
    for name, (rule, values) in rules.items():
        loaded = reloaded(
            None, tmp_path / name, rule.audit(values[300:], rows.y[300:]), policy=policy
        )
        pd.testing.assert_frame_equal(loaded.predict(values), rule.predict(values, policy))
