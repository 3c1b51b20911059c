"""A real `mlflow server` that is killed in the middle of an audit, and comes back."""

import mlflow
import pytest
from mlflow.exceptions import MlflowException

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.jobs.audit import run_audit
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.settings.combined import make_settings
from tests.ledger.scenario import HARMFUL, NAME, OPTIONS, aliases, events, metric, versions
from tests.servers import kill, mlflow_server
from tests.support import free_port


class Killer(Observer):
    def __init__(self, server):
        self.server = server

    def committed(self, items):
        if any(isinstance(item, WindowRecord) for item in items):
            kill(self.server)


def test_mlflow_down_and_back_loses_nothing_and_doubles_nothing(model, store, monkeypatch):
    model.live(1)
    model.live(6, **HARMFUL)
    port = free_port()
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    mlflow.set_tracking_uri(f"http://127.0.0.1:{port}")
    settings = make_settings(data=str(model.log), **OPTIONS)
    with mlflow_server(store, port, model.log.parent) as server, pytest.raises(MlflowException):
        run_audit(NAME, settings, observer=Killer(server))

    down = model.run("audit")
    assert down.code == 1
    assert "Error: MLflow failed" in down.err

    with mlflow_server(store, port, model.log.parent):
        rest = model.audit()
        assert 1 < rest[0]["window"] <= rest[-1]["window"] == 7
        assert [point[0] for point in metric("deferral")] == list(range(1, 8))
        assert (aliases(), versions()) == ({"champion": 2}, [1, 2])
        assert [event.kind for event in events("breach", "promoted")] == ["breach", "promoted"]
