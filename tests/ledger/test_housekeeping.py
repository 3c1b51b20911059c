"""People delete and rename things in MLflow. Only the ledger may be indispensable."""

import re
import shutil
import sqlite3
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from mlflow import MlflowClient
from mlflow.cli import gc
from mlflow.exceptions import MlflowException

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.tracking.ledger import chain
from conformal_monitor.tracking.registry import experiments
from tests.ledger.scenario import HARMFUL, NAME, OPTIONS, ROWS, metric
from tests.operations.receiver import receiving
from tests.support import draw, draw_classes

COLUMNS = {"label": "y", "probability": "p", "positive": 1}


def rows(windows, seed, **world):
    p, y = draw(np.random.default_rng(seed), windows * ROWS, **world)
    return pd.DataFrame({"id": np.arange(len(p)) + seed * 10**6, "x": p.round(1), "p": p, "y": y})


GOOD = rows(3, seed=2)
BREACHING = pd.concat([GOOD, rows(1, seed=3, positive=(2, 5))], ignore_index=True)


def register(name=NAME, seed=1):
    return cm.register(name, None, rows(5, seed), id="id", **COLUMNS)


def audit(log, name=NAME, **options):
    return cm.audit(name, log, id="id", **OPTIONS, **options)


def numbers(result):
    return [window.number for window in result.windows]


def collect_garbage(store):
    done = CliRunner().invoke(gc, ["--backend-store-uri", store, "--tracking-uri", store])
    assert done.exit_code == 0, done.output


def copy_store(source, target):
    with closing(sqlite3.connect(source / "mlflow.db")) as old:
        target.mkdir(exist_ok=True)
        with closing(sqlite3.connect(target / "mlflow.db")) as new:
            old.backup(new)
    shutil.rmtree(target / "mlruns", ignore_errors=True)
    shutil.copytree(source / "mlruns", target / "mlruns")


def everything_we_made(client):
    """Each thing's name, a way to delete it, and whether `mlflow gc` has more to do then."""
    for experiment in client.search_experiments(filter_string="name LIKE 'conformal-monitor%'"):
        number = experiment.experiment_id
        yield experiment.name, partial(client.delete_experiment, number), True
        for run in client.search_runs([number]):
            yield run.info.run_name, partial(client.delete_run, run.info.run_id), True
            folder = Path(run.info.artifact_uri.removeprefix("file://"))
            for file in (path for path in folder.rglob("*") if path.is_file()):
                yield f"{run.info.run_name}: {file.name}", file.unlink, False
        for model in client.search_logged_models([number]):
            yield (
                f"model {model.model_id}",
                partial(client.delete_logged_model, model.model_id),
                True,
            )
    yield "version 1", partial(client.delete_model_version, NAME, "1"), False


def follow_the_advice(client, message):
    if found := re.search(r"mlflow runs restore --run-id (\w+)", message):
        client.restore_run(found[1])
    elif found := re.search(r"mlflow experiments restore -x (\w+)", message):
        client.restore_experiment(found[1])
    else:
        client.set_registered_model_tag(
            NAME, *re.search(r"tag (\w+) to ([\w-]+)", message).groups()
        )


@pytest.mark.parametrize("collected", [False, True], ids=["deleted", "after gc"])
def test_whatever_is_deleted_the_next_breach_is_alerted(store, tmp_path, monkeypatch, collected):
    """A retired version and a champion, with a ledger of several pages."""
    monkeypatch.setattr(chain, "PAGE_SIZE", 2)
    client, stopped = MlflowClient(), set()
    register()
    audit(GOOD[:ROWS])
    register(seed=4)
    audit(GOOD[: 2 * ROWS])
    audit(GOOD)
    cm.report(NAME, "report.html")
    copy_store(tmp_path, saved := tmp_path / "saved")
    things = [thing for thing in everything_we_made(client) if thing[2] or not collected]
    assert len(things) > 10
    for what, delete, _ in things:
        copy_store(saved, tmp_path)
        delete()
        if collected:
            collect_garbage(store)
        with receiving() as receiver, warnings.catch_warnings(action="ignore"):
            run = partial(
                audit, BREACHING, webhook=receiver.url, recalibrate="never", diagnose=False
            )
            try:
                assert numbers(run()) == [4], what
            except cm.ConformalMonitorError as error:
                stopped.add(re.sub(r"-\w{8}\.json", "", what))
                follow_the_advice(client, str(error))
                assert numbers(run())[-1] == 4, what
            assert "breach" in [alert["kind"] for alert in receiver.accepted], what
            assert cm.status(NAME).status == "breach", what
    needed = {f"conformal-monitor-ledger/{NAME}", "journal 2"}
    assert stopped == needed | (set() if collected else {"journal 2: 3"})


def test_a_repair_needs_nothing_from_the_experiment_of_runs(store):
    client = MlflowClient()
    register()
    audit(GOOD)
    client.delete_experiment(
        client.get_experiment_by_name(f"conformal-monitor/{NAME}").experiment_id
    )
    collect_garbage(store)
    with pytest.warns(ConformalMonitorWarning) as notices:
        result = audit(pd.concat([GOOD, rows(6, seed=3, **HARMFUL)]))
    assert {"breach", "diagnosis", "promoted"} <= {event.kind for event in result.events}
    said = " ".join(str(notice.message) for notice in notices)
    assert all(words in said for words in ("made again", "ids.parquet", "features.parquet"))
    assert [point[0] for point in metric("deferral")] == list(range(1, 10))


def test_without_the_champions_files_every_window_is_still_judged(store):
    register()
    audit(GOOD)
    shutil.rmtree(MlflowClient().get_model_version_download_uri(NAME, "1").removeprefix("file://"))
    with pytest.warns(ConformalMonitorWarning, match="register the model again"):
        result = audit(pd.concat([GOOD, rows(6, seed=3, **HARMFUL)]), diagnose=False)
    assert (numbers(result), result.status) == (list(range(4, 10)), "breach")


def test_metrics_that_are_refused_hold_nothing_up_and_are_caught_up(store, monkeypatch):
    def refuse(*given, **named):
        raise MlflowException("Duplicate entry")

    register()
    with monkeypatch.context() as patch, receiving() as receiver:
        patch.setattr(MlflowClient, "log_batch", refuse)
        with pytest.warns(ConformalMonitorWarning, match="did not take the windows' metrics"):
            audit(BREACHING, webhook=receiver.url, recalibrate="never", diagnose=False)
    assert [alert["kind"] for alert in receiver.accepted] == ["breach"]
    audit(BREACHING, recalibrate="never")
    assert [point[:2] for point in metric("status")] == [(1, 0), (2, 0), (3, 0), (4, 2)]


def test_artifacts_on_another_machine(store, tmp_path):
    register()
    audit(GOOD)
    (tmp_path / "mlruns").rename(tmp_path / "elsewhere")
    with pytest.raises(cm.ConformalMonitorError, match=r"mlruns/.*another machine"):
        audit(BREACHING)


def as_an_earlier_release_left_it(client, name):
    for tag in ("cm_experiment", "cm_ledger"):
        client.delete_registered_model_tag(name, tag)


@pytest.mark.parametrize("earlier", [False, True], ids=["", "earlier release"])
@pytest.mark.parametrize("reused", [False, True], ids=["", "name used again"])
def test_a_renamed_model_keeps_its_ledger(store, earlier, reused):
    client = MlflowClient()
    register("old")
    audit(GOOD[: 2 * ROWS], "old")
    if earlier:
        as_an_earlier_release_left_it(client, "old")
    client.rename_registered_model("old", "new")
    if reused:
        register("old")
        assert numbers(audit(GOOD[:ROWS], "old")) == [1]
    assert len(cm.history("new").windows) == 2
    assert numbers(audit(GOOD, "new")) == [3]
    if reused:
        assert numbers(audit(GOOD, "old")) == [2, 3]


def test_an_earlier_releases_ledger_outlives_its_root(store, monkeypatch):
    """Its root run, in the experiment of runs, was the only way to its pages."""
    monkeypatch.setattr(chain, "PAGE_SIZE", 1)
    client = MlflowClient()
    register()
    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, "set_experiment_tag", lambda *given: None)
        audit(GOOD[:ROWS])
        audit(GOOD[: 2 * ROWS])
    as_an_earlier_release_left_it(client, NAME)
    client.delete_run(chain.Root.find(client, NAME).run)
    collect_garbage(store)
    assert numbers(audit(GOOD)) == [3]


def test_a_run_that_sees_its_rivals_ledger_half_made_joins_it(store, monkeypatch):
    client = MlflowClient()
    register()
    before = client.get_registered_model(NAME)
    root = chain.Root.ensure(client, NAME)
    monkeypatch.setattr(experiments, "find_model", lambda *given: before)
    assert chain.Root.ensure(client, NAME).run == root.run


def test_renamed_experiments(store):
    client = MlflowClient()
    register()
    audit(GOOD[:ROWS])
    for experiment in client.search_experiments(filter_string="name LIKE 'conformal-monitor%'"):
        client.rename_experiment(experiment.experiment_id, f"archive {experiment.experiment_id}")
    assert numbers(audit(GOOD)) == [2, 3]


def test_models_may_share_an_experiment(store):
    client = MlflowClient()
    for name in ("a", "b"):
        cm.register(name, None, rows(5, 1), experiment="team", **COLUMNS)
        assert numbers(audit(GOOD, name)) == [1, 2, 3]
    runs = client.search_runs([client.get_experiment_by_name("team").experiment_id])
    assert sorted(run.data.tags["model"] for run in runs if "rows" in run.data.metrics) == [
        "a",
        "b",
    ]
    assert client.get_experiment_by_name("conformal-monitor/a") is None


def test_the_number_of_metrics_does_not_grow_with_the_classes(store):
    proba, y = draw_classes(np.random.default_rng(0), 24_000, 150)
    proba[-6_000:][y[-6_000:] == 7] = np.eye(150)[0]
    log = pd.DataFrame(proba).add_prefix("proba_").assign(y=y)
    cm.register(NAME, None, log[:18_000], label="y", joint_delta=False)
    result = cm.audit(
        NAME, log[18_000:], label="y", rows=6_000, recalibrate="never", diagnose=False
    )
    assert 7 in result.windows[0].verdict.broken
    client = MlflowClient()
    experiment = client.get_experiment_by_name(f"conformal-monitor/{NAME}").experiment_id
    logged = client.search_runs([experiment], "run_name = 'v1 windows'")[0].data.metrics
    assert logged["coverage/class_7"] == logged["coverage/lowest_class"] == 0
    assert len(logged) < 80
