"""What the reader of an alert finds behind its link at once, on a real `mlflow server`."""

import shutil
import threading

import httpx
import mlflow
import pytest
from mlflow.exceptions import MlflowException

from conformal_monitor import ConformalMonitorWarning
from conformal_monitor.core.history import Event
from conformal_monitor.jobs import run_reports
from conformal_monitor.jobs.audit import run_audit
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.settings.combined import make_settings
from tests.ledger.scenario import HARMFUL, NAME, OPTIONS, Model
from tests.operations.receiver import receiving
from tests.servers import kill, mlflow_server
from tests.support import free_port

ALERTS = ["drift", "breach", "promoted"]
BROKEN, TO_THE_END = "breaks its promise", "audited to window 7"


class Reader:
    """Follows each alert's link while the alert is still being delivered."""

    def __init__(self, receiver, model, url):
        self.receiver, self.model, self.url, self.found = receiver, model, url, {}
        receiver.on_post = lambda alert: self.found.update({alert["kind"]: self.open(alert)})

    def open(self, alert):
        run, _, file = alert["link"].rpartition("/")
        wanted = {"run_uuid": run.split("/")[-2], "path": file}
        reply = httpx.get(f"{self.url}/get-artifact", params=wanted, trust_env=False)
        return reply.text if reply.is_success else "a dead link"

    def audit(self, observer=None, **options):
        given = {"data": str(self.model.log), "webhook": self.receiver.url, **OPTIONS, **options}
        run_audit(NAME, make_settings(**given), observer=observer)


class AtTheBreach(Observer):
    """Acts between the commit of a breach and its alert."""

    def __init__(self, act):
        self.act = act

    def committed(self, items):
        if any(isinstance(item, Event) and item.kind == "breach" for item in items):
            self.act()


@pytest.fixture(scope="module")
def server(empty_store, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    store = f"sqlite:///{shutil.copy(empty_store, folder)}"
    with mlflow_server(store, port, folder):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def reader(server, cli, tmp_path):
    mlflow.set_tracking_uri(server)
    model = Model(cli, tmp_path)
    model.live(1)
    model.live(6, **HARMFUL)
    with receiving() as receiver:
        yield Reader(receiver, model, server)
    client = mlflow.MlflowClient()
    client.delete_registered_model(NAME)
    ledger = client.get_experiment_by_name(f"conformal-monitor-ledger/{NAME}").experiment_id
    client.rename_experiment(ledger, f"used {ledger}")
    mlflow.set_tracking_uri(None)


def test_each_alert_of_a_backfill_opens_a_report_that_has_its_news(reader):
    reader.audit()
    assert list(reader.found) == ALERTS
    assert BROKEN in reader.found["breach"]
    assert "version 2" in reader.found["promoted"]
    # The first alert did not wait for the last window, and its report has caught up since.
    assert TO_THE_END not in reader.found["breach"]
    assert TO_THE_END in reader.open(reader.receiver.accepted[0])


def test_an_alert_that_a_stopped_run_left_behind_gets_its_report_first(reader):
    def stop():
        raise SystemExit

    with pytest.raises(SystemExit):
        reader.audit(AtTheBreach(stop), recalibrate="never")
    assert "breach" not in reader.found
    reader.audit(recalibrate="never")
    assert BROKEN in reader.found["breach"]
    assert [post.body["kind"] for post in reader.receiver.posts] == ALERTS[:2]


def test_a_report_that_fails_keeps_no_alert_back(reader, monkeypatch):
    monkeypatch.setattr(run_reports, "monitoring_page", lambda history: 1 / 0)
    with pytest.warns(ConformalMonitorWarning, match="Logging the report failed"):
        reader.audit()
    assert [alert["kind"] for alert in reader.receiver.accepted] == ALERTS


def test_a_report_that_hangs_keeps_no_alert_back(reader, monkeypatch):
    all_heard, draw = threading.Event(), run_reports.monitoring_page
    reader.receiver.on_post = lambda alert: alert["kind"] == "promoted" and all_heard.set()
    monkeypatch.setattr(run_reports, "monitoring_page", lambda h: all_heard.wait(120) and draw(h))
    monkeypatch.setattr(run_reports, "_PATIENCE_SECONDS", 0)
    with pytest.warns(ConformalMonitorWarning, match="alerts go ahead"):
        reader.audit()
    pages = [reader.open(alert) for alert in reader.receiver.accepted]
    assert [TO_THE_END in page for page in pages] == [True] * len(ALERTS)


def test_an_alert_goes_out_though_mlflow_dies_after_its_commit(model, store, monkeypatch):
    model.live(3, **HARMFUL)
    port = free_port()
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    mlflow.set_tracking_uri(f"http://127.0.0.1:{port}")
    with receiving() as receiver, mlflow_server(store, port, model.log.parent) as process:
        settings = make_settings(data=str(model.log), webhook=receiver.url, **OPTIONS)
        with pytest.warns(ConformalMonitorWarning, match="report"), pytest.raises(MlflowException):
            run_audit(NAME, settings, observer=AtTheBreach(lambda: kill(process)))
    assert len(receiver.accepted) == 1
