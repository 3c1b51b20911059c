"""Ledgers as each format version wrote them. They must open for ever, so never rewrite one.

A store is kept as its runs, versions and files rather than as a database, which would tie it to one
MLflow release and one folder. After raising the ledger's format version, add a folder with:
python -m tests.ledger.test_stored_ledgers NAME, and one with NAME-labels.
"""

import json
import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.core.formats import VERSIONS
from conformal_monitor.settings.file import Config
from conformal_monitor.tracking.ledger.reader import read_history
from conformal_monitor.tracking.registry.versions import fetched
from tests.ledger.scenario import HARMFUL, NAME, Model, aliases
from tests.operations.receiver import receiving
from tests.support import ROOT

STORED = ROOT / "tests" / "fixtures" / "ledgers"
FOLDERS = sorted(STORED.glob("*"))
CONFIG = f"""format_version = {VERSIONS["config"]}
label = "y"
probability = "p"

[models.{NAME}]
data = "log.csv"
time = "time"
every = "1d"
segments = ["plan"]
webhook = "${{WEBHOOK}}"
budgets = {{ deferral = 0.7 }}
"""
DAY = 150


def outline():
    return [
        [w.number, w.start, w.version, str(w.verdict.status), w.verdict.table.rate("deferral")]
        for w in read_history(NAME).windows
    ]


def standing():
    return [str(cm.status(NAME).status), str(cm.status(NAME).step)]


def store_ledger(folder, monkeypatch):
    """It stops amid a second change, with evidence gathered and alerts undelivered.

    In a folder named for labels, those are sampled, and the last windows still wait for theirs.
    """
    model = Model(None, Path(), reference_rows=600)
    worlds = [{}] * 2 + [HARMFUL] * 5 + [{"negative": (5, 4)} | HARMFUL] * 5
    log = pd.concat([model.rows(DAY, **world) for world in worlds], ignore_index=True).round(3)
    log["time"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(log.index // DAY, "D")
    log["plan"] = model.rng.choice(["a", "b"], len(log))
    config, so_far = CONFIG, log[: 8 * DAY + 1]
    if folder.name.endswith("labels"):
        config += 'label_time = "known"\nlabel_chance = "chance"\n'
        log["known"] = log["time"] + pd.to_timedelta((log["p"] > 0.5) * 1, "D")
        log["chance"] = (log["p"] < 0.1).map({True: 0.5, False: 1.0})
        log["y"] = log["y"].astype("Int64").where(model.rng.random(len(log)) < log["chance"])
        so_far = log[: 8 * DAY + 1].copy()
        so_far.loc[so_far["known"] >= so_far["time"].max(), "y"] = None
    Path("monitor.toml").write_text(config)
    so_far.to_csv("log.csv", index=False)
    with receiving() as receiver:
        receiver.statuses.append(500)
        monkeypatch.setenv("WEBHOOK", receiver.url)
        cm.audit(NAME, config="monitor.toml")
        expected = {"stored": outline(), "standing": standing()}
        export(folder)
        log.to_csv("log.csv", index=False)
        cm.audit(NAME, config="monitor.toml")
    expected |= {"continued": outline(), "alerts": [alert["kind"] for alert in receiver.accepted]}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    for name in ("monitor.toml", "log.csv"):
        shutil.copy(name, folder)


def export(folder):
    client = MlflowClient()
    experiments = [e for e in client.search_experiments() if e.name.endswith(NAME)]
    runs = client.search_runs([experiment.experiment_id for experiment in experiments])
    versions = sorted(client.search_model_versions(), key=lambda version: int(version.version))
    for run in runs:
        for file in client.list_artifacts(run.info.run_id):
            if file.path.endswith(".json"):
                (target := folder / "runs" / run.info.run_id).mkdir(parents=True, exist_ok=True)
                client.download_artifacts(run.info.run_id, file.path, str(target))
    for version in versions:
        with fetched(client, NAME, int(version.version)) as source:
            target = folder / "versions" / str(version.version)
            shutil.copytree(source, target, ignore=shutil.ignore_patterns("runtime"))
        text = (target / "MLmodel").read_text()
        (target / "MLmodel").write_text(text.replace(str(Path.cwd()), "."))
    held = {
        "experiments": {e.experiment_id: [e.name, e.tags] for e in experiments},
        "runs": {
            run.info.run_id: [
                run.info.experiment_id,
                run.data.params,
                {k: v for k, v in run.data.tags.items() if not k.startswith("mlflow.")},
            ]
            for run in runs
        },
        "versions": [version.tags for version in versions],
        "aliases": aliases(),
    }
    (folder / "store.json").write_text(json.dumps(held, indent=1) + "\n")


def restore(folder, edit=lambda entry: entry):
    """MLflow chooses run ids, so the old ones are replaced wherever they are named."""
    client, text = MlflowClient(), (folder / "store.json").read_text()
    held = json.loads(text)
    experiments = {old: client.create_experiment(e[0]) for old, e in held["experiments"].items()}
    ids = {
        old: client.create_run(experiments[run[0]]).info.run_id for old, run in held["runs"].items()
    }

    def renamed(text):
        for old, new in ids.items():
            text = text.replace(old, new)
        return text

    held = json.loads(renamed(text))
    for old, (_, tags) in held["experiments"].items():
        for tag in tags.items():
            client.set_experiment_tag(experiments[old], *tag)
    for run, (_, params, tags) in held["runs"].items():
        for param in params.items():
            client.log_param(run, *param)
        for tag in tags.items():
            client.set_tag(run, *tag)
    for file in folder.glob("runs/*/*"):
        client.log_text(ids[file.parent.name], edit(renamed(file.read_text())), file.name)
    client.create_registered_model(NAME)
    for number, tags in enumerate(held["versions"], 1):
        source = shutil.copytree(folder / "versions" / str(number), Path(f"v{number}").absolute())
        client.create_model_version(NAME, str(source), tags=tags)
    for alias, version in held["aliases"].items():
        client.set_registered_model_alias(NAME, alias, str(version))
    for name in ("monitor.toml", "log.csv"):
        shutil.copy(folder / name, name)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_ledger_and_config_open_and_carry_on(folder, store, cli, monkeypatch):
    expected = json.loads((folder / "expected.json").read_text())
    restore(folder)
    assert outline() == expected["stored"]
    assert standing() == expected.get("standing", ["breach", "await_rows"])
    assert Config.load(None).settings(NAME).budgets == {"deferral": 0.7}
    with receiving() as receiver:
        monkeypatch.setenv("WEBHOOK", receiver.url)
        continued = cli("audit", NAME)
    assert continued.code == 0, continued.err
    assert "changed" not in continued.err
    assert outline() == expected["continued"]
    assert [alert["kind"] for alert in receiver.accepted] == expected["alerts"]
    repaired = cm.load_model(f"models:/{NAME}@champion")
    assert set(repaired.predict(pd.DataFrame({"proba_0": [0.9], "proba_1": [0.1]})).rule_id) == {
        cm.history(NAME).windows[-1].verdict.audit.rule.rule_id
    }
    assert cli("report", NAME, "--output", "report.html").code == 0


def test_a_newer_format_is_refused(store, cli):
    newer = f'{{"format_version":{VERSIONS["ledger"] + 1},"previous"'
    restore(
        FOLDERS[-1], edit=lambda entry: re.sub(r'{"format_version":\d+,"previous"', newer, entry)
    )
    refused = cli("audit", NAME)
    assert refused.code == 2
    assert "Upgrade conformal-monitor" in refused.err


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        mlflow.set_tracking_uri(f"sqlite:///{Path(scratch, 'mlflow.db')}")
        store_ledger(STORED / sys.argv[1], pytest.MonkeyPatch())
