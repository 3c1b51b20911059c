"""A real `mlflow server` that is killed in the middle of an audit, and comes back."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import httpx
import mlflow
import pytest
from mlflow.exceptions import MlflowException

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.jobs.audit import run_audit
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.settings.combined import make_settings
from tests.ledger.scenario import HARMFUL, NAME, OPTIONS, aliases, events, metric, versions
from tests.support import free_port


class Killer(Observer):
    def __init__(self, kill):
        self.kill = kill

    def committed(self, items):
        if any(isinstance(item, WindowRecord) for item in items):
            self.kill()


@contextmanager
def mlflow_server(store, port):
    """Yields a function that kills it."""
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = subprocess.Popen(command, env=environment, start_new_session=True)

    def kill():
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()

    try:
        while not answers(port):
            assert server.poll() is None, "mlflow server ended"
            time.sleep(0.3)
        yield kill
    finally:
        kill()


def answers(port):
    with suppress(httpx.TransportError):
        return httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False).is_success
    return False


def test_mlflow_down_and_back_loses_nothing_and_doubles_nothing(model, store, monkeypatch):
    model.live(1)
    model.live(6, **HARMFUL)
    port = free_port()
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    mlflow.set_tracking_uri(f"http://127.0.0.1:{port}")
    settings = make_settings(data=str(model.log), **OPTIONS)
    with mlflow_server(store, port) as kill, pytest.raises(MlflowException):
        run_audit(NAME, settings, observer=Killer(kill))

    down = model.run("audit")
    assert down.code == 1
    assert "Error: MLflow failed" in down.err

    with mlflow_server(store, port):
        rest = model.audit()
        assert 1 < rest[0]["window"] <= rest[-1]["window"] == 7
        assert [point[0] for point in metric("deferral")] == list(range(1, 8))
        assert (aliases(), versions()) == ({"champion": 2}, [1, 2])
        assert [event.kind for event in events("breach", "promoted")] == ["breach", "promoted"]
