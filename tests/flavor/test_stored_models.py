"""Models as each format version wrote them. They must open for ever, so never rewrite one.

After raising a format's version, add a folder with: python -m tests.flavor.test_stored_models NAME
"""

import json
import shutil
import sys

import lightgbm
import mlflow
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.formats import VERSIONS
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, audit_of, make_rows
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures" / "models"
FOLDERS = sorted(STORED.glob("*"))
FILES = {"rule": "rule.json", "audit": "audit.json", "model": "serving.json"}


def features_of(rows):
    plan = pd.Categorical(rows.b.gt(0).map({True: "gold", False: "basic"}), ["gold", "basic"])
    return rows[FEATURES].drop(columns="b").assign(plan=plan)


def store_model(folder):
    """LightGBM's text format outlasts any pickle."""
    training, rows = (make_rows(n, ("stay", "leave"), seed) for n, seed in ((400, 1), (800, 0)))
    options = {"objective": "binary", "verbose": -1, "num_leaves": 4, "learning_rate": 0.4}
    booster = lightgbm.train(
        options, lightgbm.Dataset(features_of(training), training.y == "leave"), 8
    )
    features, classes = features_of(rows), ["stay", "leave"]
    proba = booster.predict(features)
    audit = audit_of(proba, rows.y.to_numpy(), classes)
    cm.save_model(
        booster,
        folder / "model",
        audit=audit,
        input_example=features,
        typed_inputs=True,
        policy="commit_reject",
    )
    expected = {
        "request": features[:12].to_dict("list"),
        "answers": audit.rule.predict(proba[:12], "commit_reject").to_dict("list"),
        "deferral": audit.rate("deferral"),
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_answers_as_it_did_and_can_be_audited_and_recalibrated(folder, store):
    expected = json.loads((folder / "expected.json").read_text())
    request = pd.DataFrame(expected["request"])
    shutil.copytree(folder / "model", "model")

    loaded = mlflow.pyfunc.load_model("model")
    answers = pd.DataFrame(expected["answers"])
    pd.testing.assert_frame_equal(loaded.predict(request)[answers.columns], answers, rtol=1e-12)
    assert loaded.get_raw_model().audit.rate("deferral") == expected["deferral"]
    assert type(loaded.get_raw_model().rule) is cm.Rule

    client, rows = connect(), make_rows(400, ("stay", "leave"), seed=5)
    client.create_registered_model("m")
    client.create_model_version("m", str(shutil.copytree("model", folder.name)))
    client.set_registered_model_alias("m", "champion", "1")
    assert cm.audit("m", features_of(rows).assign(y=rows.y), label="y", rows=200).status == "ok"
    proba = loaded.get_raw_model().predict_proba(features_of(rows))
    audit = audit_of(proba, rows.y.to_numpy(), ["stay", "leave"])
    registry.publish_recalibrated(client, "m", 1, audit, "key", {}, None)
    renewed = mlflow.pyfunc.load_model("models:/m/2").predict(request)
    assert renewed.proba_leave.tolist() == pytest.approx(answers.proba_leave.tolist())
    assert set(renewed.rule_id) == {audit.rule.rule_id}


@pytest.mark.parametrize(("kind", "file"), FILES.items(), ids=FILES)
def test_todays_format_is_kept_and_a_newer_one_is_refused(kind, file, tmp_path):
    path = shutil.copytree(FOLDERS[-1] / "model", tmp_path / "model") / file
    stored, newer = json.loads(path.read_text()), VERSIONS[kind] + 1
    assert stored["format_version"] == VERSIONS[kind]
    path.write_text(json.dumps({"format_version": newer, "shape": "unknown"}))
    for load in (cm.load_model, mlflow.pyfunc.load_model):
        with pytest.raises(cm.InputError, match=f"version {newer}, .* Upgrade conformal-monitor"):
            load(str(path.parent))


if __name__ == "__main__":
    store_model(STORED / sys.argv[1])
