"""A loaded model takes up the champion's new thresholds."""

import gc
import logging
import os
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import mlflow
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.tracking.flavor.origin import served_uri
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from tests.flavor.support import FEATURES, logistic, make_rows, new_thresholds, serving, sets
from tests.operations.processes import answers, running
from tests.support import ROOT, free_port

ROWS = make_rows(40, seed=3)[FEATURES]


@pytest.fixture(autouse=True)
def _no_follower_outlives_its_test():
    yield
    gc.collect()


def register(model=None, seed=0, follow="0.1s"):
    rows = make_rows(seed=seed)
    return cm.register("m", model or logistic(), rows, label="y", follow=follow).audit.rule.rule_id


def crown(version):
    connect().set_registered_model_alias("m", "champion", str(version))


def rule_of(model):
    (rule_id,) = set(model.predict(ROWS).rule_id)
    return rule_id


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


@pytest.mark.parametrize("load", [cm.load_model, mlflow.pyfunc.load_model])
def test_an_alias_is_followed_forwards_and_back_and_a_number_stays_fixed(load, store):
    first = register()
    follower, fixed = load("models:/m@champion"), load("models:/m/1")
    folder = load(mlflow.artifacts.download_artifacts("models:/m@champion"))
    rules = {1: first} | {n + 1: new_thresholds(n, n == 2).rule.rule_id for n in (1, 2)}
    for version in (2, 3, 1, 3):
        crown(version)
        eventually(lambda version=version: rule_of(follower) == rules[version])
        assert rule_of(fixed) == rule_of(folder) == first
    assert sets(follower.predict(ROWS)) == sets(load("models:/m/3").predict(ROWS))
    assert registry.follow_interval(connect(), "m", 3) == 0.1


def test_only_thresholds_for_the_same_base_model_are_taken_up(store, caplog, monkeypatch):
    # Setting up a store, MLflow 3.0 removes the root logger's handlers.
    monkeypatch.setattr(logging.getLogger("conformal_monitor.follow"), "handlers", [caplog.handler])
    model = logistic()
    register(model)
    follower = cm.load_model("models:/m@champion")
    again = register(model, seed=1)
    eventually(lambda: rule_of(follower) == again)
    register(logistic().set_params(C=0.01).fit(ROWS, ROWS.a.gt(0) * 1))
    eventually(lambda: "version 3, which has another base model" in caplog.text)
    assert rule_of(follower) == again


def test_the_environment_switches_it_on_and_off(store, monkeypatch):
    first = register(follow=None)
    unasked = cm.load_model("models:/m@champion")
    monkeypatch.setenv("CONFORMAL_MONITOR_FOLLOW", "0.1s")
    image = shutil.copytree(mlflow.artifacts.download_artifacts("models:/m/1"), "image")
    followers = [cm.load_model(uri) for uri in ("models:/m@champion", image)]
    by_number = cm.load_model("models:/m/1")
    second = register(seed=1)
    monkeypatch.setenv("CONFORMAL_MONITOR_FOLLOW", "off")
    switched_off = cm.load_model("models:/m@champion")
    third = register(seed=2)
    eventually(lambda: {rule_of(model) for model in followers} == {third})
    assert [*map(rule_of, (unasked, by_number, switched_off))] == [first, first, second]
    monkeypatch.setenv("CONFORMAL_MONITOR_FOLLOW", "often")
    with pytest.raises(cm.InputError, match="CONFORMAL_MONITOR_FOLLOW is 'often'"):
        cm.load_model("models:/m@champion")
    with pytest.raises(cm.InputError, match="Write it as 30s"):
        register(follow=30)


def test_a_model_of_the_first_format_follows_its_successors(store, tmp_path, monkeypatch):
    stored = shutil.copytree(ROOT / "tests/fixtures/models/format-1/model", tmp_path / "old")
    connect().create_registered_model("m")
    connect().create_model_version("m", str(stored))
    crown(1)
    monkeypatch.setenv("CONFORMAL_MONITOR_FOLLOW", "0.1s")
    follower = cm.load_model("models:/m@champion")
    first, rows = follower.rule, make_rows(labels=("stay", "leave"))
    proba = 1 / (1 + 2.0**-rows.a)
    audit = cm.calibrate(proba, rows.y, classes=first.classes).audit(proba, rows.y)
    registry.publish_recalibrated(connect(), "m", 1, audit, "key", {}, None, share_base=True)
    for version, rule in ((2, audit.rule), (1, first)):
        crown(version)
        eventually(lambda rule=rule: follower.rule == rule)
    assert cm.load_model("models:/m/2").load_base() is not None


def test_tracked_thresholds_reach_the_model_and_its_rows_are_judged_by_the_rule_that_served(store):
    register()
    follower, log, served_by = cm.load_model("models:/m@champion"), pd.DataFrame(), []
    for week in range(4):
        rows = make_rows(400, seed=20 + week)
        rows["a"] -= 0.4 * week
        log = pd.concat([log, follower.predict(rows).filter(regex="proba|rule").assign(y=rows.y)])
        served_by.append(log.rule_id.iloc[-1])
        (window,) = cm.audit("m", log, label="y", rows=400, recalibrate="track").windows
        assert window.verdict.audit.rule.rule_id == served_by[-1]
        champion = cm.load_model("models:/m@champion").rule
        eventually(lambda champion=champion: follower.rule == champion)
    assert len(set(served_by)) > 2


def test_the_thread_ends_with_its_model(store):
    register()
    before = set(threading.enumerate())
    model = cm.load_model("models:/m@champion")
    (thread,) = [t for t in set(threading.enumerate()) - before if t.name.endswith("following")]
    del model
    thread.join(120)
    assert not thread.is_alive()


@pytest.mark.parametrize(
    ("command", "uri"),
    [
        ("python -m mlflow models serve -p 1 -m models:/m/3", "models:/m/3"),
        ("mlflow models serve --model-uri=models:/m@champion", "models:/m@champion"),
        ("python -m uvicorn mlflow.pyfunc.scoring_server.app:app", None),
    ],
)
def test_the_served_uri_is_read_from_the_command(command, uri):
    assert served_uri(command.split()) == uri


@contextmanager
def registry_server(store, port, folder):
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with running(command, folder, environment, folder / "registry.txt") as server:
        server.wait_for("the registry", lambda: answers(f"http://127.0.0.1:{port}/health"))
        yield server


class Load:
    """Callers that never pause for long, and keep every reply."""

    def __init__(self, url):
        self.replies, self.done = [], threading.Event()
        self._url = url

    def call(self):
        request = {"dataframe_split": ROWS.to_dict("split")}
        with httpx.Client(trust_env=False, timeout=60) as client:
            while not self.done.wait(0.1):
                self.replies.append(client.post(self._url, json=request))

    def serves(self, rule_id):
        return bool(self.replies) and rule_id in self.replies[-1].text

    def keeps_serving(self, rule_id):
        start = len(self.replies)
        eventually(lambda: len(self.replies) > start + 20)
        return all(rule_id in reply.text for reply in self.replies[start:])


def test_a_busy_server_follows_a_promotion_and_outlasts_its_registry(store, tmp_path):
    first, port = register(follow="0.5s"), free_port()
    drifted = make_rows(3000, seed=8).assign(a=lambda rows: rows.a - 1.2)
    remote = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{port}"}
    with (
        registry_server(store, port, tmp_path) as registry_process,
        serving("models:/m@champion", tmp_path / "alias", **remote) as (url, server),
        serving("models:/m/1", tmp_path / "number", **remote) as (fixed_url, _),
        ThreadPoolExecutor(3) as pool,
    ):
        load = Load(url)
        callers = [pool.submit(load.call) for _ in range(3)]
        try:
            assert load.keeps_serving(first)
            assert "breach" in set(cm.audit("m", drifted, label="y", rows=500).to_frame().status)
            promoted = registry.alias_version(connect(), "m", "champion")
            second = cm.load_model(f"models:/m/{promoted}").rule.rule_id
            assert second != first
            eventually(lambda: load.serves(second))

            # First it hangs, with its port open. Then it is gone.
            os.killpg(registry_process.process.pid, signal.SIGSTOP)
            eventually(lambda: "Cannot follow m@champion" in server.output)
            assert load.keeps_serving(second)
            os.killpg(registry_process.process.pid, signal.SIGKILL)
            third = new_thresholds(promoted, share_base=True).rule.rule_id
            crown(promoted + 1)
            assert load.keeps_serving(second)
            with registry_server(store, port, tmp_path):
                eventually(lambda: load.serves(third))
                assert first in httpx.post(fixed_url, json={"inputs": ROWS.to_dict("list")}).text
        finally:
            load.done.set()
        assert [caller.result() for caller in callers] == [None] * 3
        assert "Following m@champion again" in server.output

    assert {reply.status_code for reply in load.replies} == {200}
    versions = [cm.load_model(f"models:/m/{version}") for version in range(1, promoted + 2)]
    expected = {model.rule.rule_id: sets(model.predict(ROWS)) for model in versions}
    for reply in load.replies:
        served = pd.DataFrame(reply.json()["predictions"])
        (rule_id,) = set(served.rule_id)
        assert sets(served) == expected[rule_id]
