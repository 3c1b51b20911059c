"""``register`` and ``plan`` on rows of their own, beside a config that describes the log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.settings.combined import make_settings
from tests.support import draw

CONFIG = """
[models.churn]
data = "log.csv"
labels = "outcomes.csv"
label = "y"
probability = "p"
positive = 1
time = "created_at"
rows = 200
"""
REGISTER = ("register", "churn", "--data", "reference.csv")


@pytest.fixture
def log(store):
    Path("monitor.toml").write_text(CONFIG)
    p, y = draw(np.random.default_rng(0), 1_000)
    times = pd.date_range("2025-01-01", periods=len(p), freq="h")
    return pd.DataFrame({"id": np.arange(len(p)), "created_at": times, "p": p, "y": y})


def said(outcome):
    return " ".join(outcome.err.split())


@pytest.mark.parametrize("command", ["register", "plan"])
@pytest.mark.parametrize("more", ["", 'id = "id"', 'labels_table = "outcomes"'])
def test_plain_rows_need_no_time_id_or_source_of_labels(command, more, log, cli):
    Path("monitor.toml").write_text(CONFIG + more)
    log[["p", "y"]].to_csv("reference.csv", index=False)
    outcome = cli(command, *REGISTER[1:])
    assert outcome.code == 0, outcome.err
    assert "not the config's source of labels" in said(outcome)
    assert "no column 'id'" in said(outcome)


def test_ids_that_the_rows_have_still_keep_them_out_of_audits(log):
    with pytest.warns(cm.ConformalMonitorWarning, match="source of labels"):
        cm.register("churn", None, log[:600].drop(columns="created_at"), config="monitor.toml")
    log.drop(columns="y").to_csv("log.csv", index=False)
    log[["id", "y"]].to_csv("outcomes.csv", index=False)
    assert cm.audit("churn", config="monitor.toml").to_frame()["labelled"].sum() == 400


def test_rows_without_labels_are_joined_to_the_configs(log, cli):
    log[["id", "p"]].to_csv("reference.csv", index=False)
    log[["id", "y"]].to_csv("outcomes.csv", index=False)
    outcome = cli(*REGISTER)
    assert outcome.code == 0, outcome.err
    assert "Notice" not in outcome.err
    audit = cm.load_model("models:/churn@champion").audit
    assert audit.table.n + sum(entry.n for entry in audit.rule.by_class) == len(log)


@pytest.mark.parametrize("flag", ["--time", "--id", "--labels"])
def test_what_the_command_names_must_be_there(flag, log, cli):
    log[["p", "y"]].to_csv("reference.csv", index=False)
    outcome = cli(*REGISTER, flag, "absent")
    assert outcome.code == 2
    assert "absent" in outcome.err


def test_a_path_does_wherever_its_text_does(log, tmp_path):
    cm.register("churn", None, log, label="y", probability="p", prediction_log=tmp_path / "served")
    (tmp_path / "download").mkdir()
    cm.load_model("models:/churn@champion", tmp_path / "download").predict([0.2, 0.9])
    assert list((tmp_path / "download").iterdir())
    assert (tmp_path / "served").is_dir()


@pytest.mark.parametrize(
    "key", ["data", "labels", "audit_data", "base_model", "code_paths", "workspace"]
)
def test_every_option_for_a_file_or_folder_takes_a_path(key):
    assert make_settings(**{key: Path("a/b")}) == make_settings(**{key: "a/b"})
    if key in ("data", "labels", "code_paths"):
        assert make_settings(**{key: (Path("a"), "b")}) == make_settings(**{key: ["a", "b"]})
