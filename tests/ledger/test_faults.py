import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import mlflow
import pytest
from mlflow import MlflowClient

from conformal_monitor.tracking.ledger import chain, lease
from conformal_monitor.tracking.ledger.writer import MlflowLedger, SupersededError
from conformal_monitor.tracking.registry.store import connect
from tests.ledger.scenario import FLAGS, HARMFUL, NAME, events, everything, metric, versions
from tests.operations.receiver import receiving


def start(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(processes):
    outputs = [process.communicate() for process in processes]
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [out for out, _ in outputs]


@pytest.fixture
def calm(model, tmp_path):
    """The ledger after one calm run over an incident. The store is then put back as it was."""
    model.live(2)
    model.live(6, **HARMFUL)
    shutil.copy(tmp_path / "mlflow.db", tmp_path / "before.db")
    model.audit()
    ledger = everything()
    shutil.copy(tmp_path / "before.db", tmp_path / "mlflow.db")
    assert (ledger["versions"], versions()) == ([1, 2], [1])
    return ledger


def test_four_audits_at_once_do_the_work_of_one(model, calm):
    with receiving() as receiver:
        command = ["audit", NAME, "--data", model.log, *FLAGS, "--json", "--webhook", receiver.url]
        outputs = finish([start("-m", "conformal_monitor", *command) for _ in range(4)])
    printed = sorted(json.loads(line)["window"] for out in outputs for line in out.splitlines())
    assert printed == list(range(1, 9))
    assert [alert["kind"] for alert in receiver.accepted] == ["breach", "promoted"]
    assert everything() == calm


def test_a_run_for_each_window_ends_like_one_run_for_all(model, calm):
    header, *rows = model.log.read_text().splitlines(keepends=True)
    for end in range(300, len(rows) + 300, 300):
        model.log.write_text("".join([header, *rows[:end]]))
        model.audit()
    assert everything() == calm


def test_a_failed_alert_is_visible_and_sent_at_the_next_run(model):
    model.live(2, **HARMFUL)
    with receiving() as receiver:
        receiver.statuses.append(500)
        runs = [model.run("audit", "--webhook", receiver.url) for _ in range(3)]
    assert [(run.code, "HTTP 500" in " ".join(run.err.split())) for run in runs] == [
        (0, True),
        (0, False),
        (0, False),
    ]
    refused, accepted = receiver.posts
    assert (refused.status, accepted.status, refused.body) == (500, 200, accepted.body)
    assert len(events("breach")) == 1


def test_a_writer_that_lost_its_lease_cannot_write_over_its_successor(model, monkeypatch):
    model.live(1)
    model.audit()
    stalled = MlflowLedger(connect(), NAME)
    stalled.lock()
    monkeypatch.setattr(lease, "_SILENT_SECONDS", 0.2)
    model.live(1)
    assert [window["window"] for window in model.audit()] == [2]
    with pytest.raises(SupersededError):
        stalled.commit(stalled.state(), [], [], [])
    stalled.unlock()
    assert MlflowLedger(connect(), NAME).state().last_window == 2


def test_each_place_in_a_chain_has_one_winner_also_across_pages(store, monkeypatch):
    monkeypatch.setattr(chain, "PAGE_SIZE", 3)
    client, together = connect(), threading.Barrier(3)

    def compete(_):
        mine = chain.Chain(client, chain.Root.ensure(client, NAME), "journal")
        won = []
        for place in range(1, 8):
            together.wait()
            mine.refresh()
            together.wait()
            won += [place] if mine.append("the same text") else []
        return won

    with ThreadPoolExecutor(3) as pool:
        winners = [place for won in pool.map(compete, range(3)) for place in won]
    assert sorted(winners) == list(range(1, 8))


def test_a_run_asks_no_more_of_mlflow_as_the_history_grows(model, monkeypatch):
    monkeypatch.setattr(chain, "PAGE_SIZE", 1)
    calls = []
    for method in ("get_run", "download_artifacts", "search_runs", "get_metric_history"):
        real = getattr(MlflowClient, method)
        monkeypatch.setattr(
            MlflowClient, method, lambda *a, real=real, **k: calls.append(1) or real(*a, **k)
        )
    asked = []
    for _ in range(8):
        model.live(1)
        calls.clear()
        model.audit()
        asked.append(len(calls))
    assert len(set(asked[1:])) == 1
    assert len(metric("deferral")) == 8


def test_a_new_sqlite_store_survives_several_first_users(tmp_path, monkeypatch):
    uri = f"sqlite:///{tmp_path / 'mlflow.db'}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    script = "from conformal_monitor.tracking.registry import experiments, store\n"
    script += "experiments.experiment_id(store.connect(), 'a')"
    finish([start("-c", script) for _ in range(3)])
    names = {experiment.name for experiment in mlflow.MlflowClient(uri).search_experiments()}
    assert names == {"Default", "conformal-monitor/a"}
