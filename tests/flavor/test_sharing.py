"""Versions that hold only thresholds."""

import shutil
from pathlib import Path

import mlflow
import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, logistic, make_rows, new_thresholds


@pytest.fixture
def chain(store):
    """Version 1 holds the base model for versions 2 and 3."""
    cm.register("m", logistic(), make_rows(), label="y")
    return [new_thresholds(parent, share_base=True) for parent in (1, 2)]


def files_of(version, name="m"):
    return Path(mlflow.artifacts.download_artifacts(f"models:/{name}/{version}"))


def assert_serves(uri, audit):
    rows = make_rows(50, seed=3)[FEATURES]
    answers = mlflow.pyfunc.load_model(uri).predict(rows)
    np.testing.assert_allclose(answers.proba_1, logistic().predict_proba(rows)[:, 1])
    assert set(answers.rule_id) == {audit.rule.rule_id}


def test_it_holds_no_base_model_and_is_served_and_audited_like_any_other(chain):
    assert [(files_of(at) / "base_model").exists() for at in (1, 2, 3)] == [True, False, False]
    assert_serves("models:/m/3", chain[1])
    assert registry.reference_features(connect(), "m", 3) is not None
    connect().set_registered_model_alias("m", "champion", "3")
    assert cm.audit("m", make_rows(seed=4), label="y", rows=300).to_frame().rows.sum() == 600


def test_it_needs_only_the_files_of_the_version_that_holds_the_base_model(chain):
    shutil.rmtree(files_of(2))
    connect().rename_registered_model("m", "renamed")
    assert_serves("models:/renamed/3", chain[1])


def test_an_ordinary_successor_or_a_new_registration_is_whole_again(chain):
    audit = new_thresholds(3)
    other = cm.register("other", "models:/m/3", make_rows(seed=5), label="y")
    shutil.rmtree(files_of(1))
    assert_serves("models:/m/4", audit)
    assert_serves(other.model_uri, other.audit)


def test_a_base_model_that_is_gone_is_named_and_no_other_is_taken_for_it(chain):
    thresholds = shutil.copytree(files_of(3), "copy")
    shutil.rmtree(files_of(1))
    assert cm.load_model("models:/m/3").rule == chain[1].rule
    with pytest.raises(cm.InputError, match="that of models:/m/1, which cannot be fetched"):
        mlflow.pyfunc.load_model("models:/m/3")
    connect().delete_registered_model("m")
    cm.register("m", logistic().set_params(C=2), make_rows(), label="y")
    with pytest.raises(cm.InputError, match="models:/m/1 holds another base model"):
        mlflow.pyfunc.load_model(thresholds)
