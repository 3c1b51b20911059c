import os
import re
import signal
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import psutil
import pytest

from conformal_monitor import InputError
from tests.operations.models import add_model
from tests.operations.processes import PrefectApi, answers, running
from tests.operations.receiver import TOKEN
from tests.support import free_port, is_older


@pytest.fixture
def churn(store, receiver, monkeypatch):
    monkeypatch.setenv("HOOK", receiver.url)
    add_model("churn", "log.csv")


def windows(name):
    from conformal_monitor.tracking.ledger.reader import read_history

    return [window.number for window in read_history(name).windows]


def child(serve, argument):
    for process in psutil.Process(serve.process.pid).children():
        with suppress(psutil.NoSuchProcess):
            if argument in process.cmdline():
                return process
    return None


def test_serve_alone_starts_a_server_outlasts_kills_and_stops_it(churn, receiver, tmp_path):
    port, health_port = free_port(), free_port()
    api = PrefectApi(f"http://127.0.0.1:{port}/api")
    health = f"http://127.0.0.1:{health_port}/health"
    environment = os.environ | {
        "PREFECT_HOME": str(tmp_path / "prefect"),
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        "PREFECT_CLIENT_MAX_RETRIES": "1",
        "PREFECT_RUNNER_SERVER_ENABLE": "true",
        "PREFECT_RUNNER_SERVER_HOST": "127.0.0.1",
        "PREFECT_RUNNER_SERVER_PORT": str(health_port),
    }
    # As in a new shell: MLflow's default store, and a relative path, in the working folder.
    if not is_older("mlflow", "3.7"):  # whose default is mlflow.db
        del environment["MLFLOW_TRACKING_URI"]
    command = ["conformal-monitor", "serve", "--port", str(port), "--schedule", "0 0 29 2 *"]
    with running(command, tmp_path, environment, tmp_path / "serve.log") as serve:
        serve.wait_for("the start", lambda: "Ctrl-C" in serve.output)
        audit = api.deployment("audit", "churn")
        serve.wait_for("the first run", lambda: child(serve, "prefect.engine")).kill()
        serve.wait_for("word of the crash", lambda: "webhook" in str(api.find("variables")))

        child(serve, "server").kill()
        serve.wait_for("Prefect's return", lambda: "Prefect is back" in serve.output)
        serve.wait_for("the next audit", lambda: api.runs(audit, "COMPLETED", "FAILED"))
        serve.wait_for("health", lambda: answers(health))
        serve.process.send_signal(signal.SIGINT)
        serve.finish()
    assert windows("churn") == [1, 2]
    crashed, lost, back, works = receiver.accepted
    assert [crashed["kind"], lost["kind"]] == ["failed", "failed"]
    assert "-9" in crashed["message"]
    assert "cannot be reached" in lost["message"]
    assert [back["id"], works["id"]] == [f"{lost['id']}-over", f"{crashed['id']}-over"]
    assert not answers(f"{api.url}/health")


def test_health_is_good_only_after_a_recent_poll():
    from prefect import settings

    from conformal_monitor.flows.process import health_endpoint

    port, polls = free_port(), [None]
    enabled = {
        settings.PREFECT_RUNNER_SERVER_ENABLE: True,
        settings.PREFECT_RUNNER_SERVER_HOST: "127.0.0.1",
        settings.PREFECT_RUNNER_SERVER_PORT: port,
        settings.PREFECT_RUNNER_POLL_FREQUENCY: 600,
    }
    now, seen = datetime.now(UTC), []
    with settings.temporary_settings(enabled), health_endpoint(lambda: polls[0]):
        for polls[0] in (None, now, now - timedelta(hours=1)):
            seen.append(httpx.get(f"http://127.0.0.1:{port}/health", timeout=60).status_code)
        with (
            settings.temporary_settings(enabled),
            pytest.raises(InputError, match="PREFECT_RUNNER_SERVER_PORT"),
            health_endpoint(lambda: now),
        ):
            pass
    assert seen == [503, 200, 503]


def test_an_audit_goes_on_without_prefect_when_it_is_down(churn, cli, monkeypatch):
    from prefect.settings import PREFECT_API_URL, temporary_settings

    url = f"http://user:{TOKEN}@127.0.0.1:{free_port()}/api"
    monkeypatch.setenv("PREFECT_API_URL", url)
    with temporary_settings({PREFECT_API_URL: url}):
        audited, served = cli("audit", "churn"), cli("serve")
    assert audited.code == 0
    assert windows("churn") == [1, 2]
    assert "cannot be reached" in audited.err
    assert served.code == 1
    assert "unset PREFECT_API_URL" in served.err
    assert TOKEN not in audited.err + served.err


def test_check_tries_the_log_and_the_channels_and_audits_nothing(churn, cli, receiver):
    checked = cli("serve", "--check")
    assert checked.code == 0
    assert "2 new closed windows" in checked.out
    assert [alert["kind"] for alert in receiver.accepted] == ["test"]
    assert windows("churn") == []

    assert cli("audit", "churn").code == 0
    config = Path("monitor.toml")
    config.write_text(config.read_text().replace("rows = 500", "rows = 400"))
    receiver.statuses = [500]
    checked = cli("serve", "--check")
    assert checked.code == 1
    assert checked.out.count("FAILED") == 2


@pytest.mark.parametrize(
    ("config", "arguments", "said"),
    [
        (None, [], "conformal-monitor init"),
        ("shedule = '1h'", [], "Did you mean 'schedule'?"),
        ("", [], "[models.NAME]"),
        ("[models.a]", [], "prediction log"),
        ("[models.a]\ndata = 'x'\nrows = 9", ["--schedule", "99 * * * *"], "not a valid cron"),
        ("[models.a]\ndata = 'x'\nrows = 9\nwebhook = '${UNSET_HOOK}'", [], "UNSET_HOOK"),
        ("[models.a]\ndata = 'x'\nrows = 9", [], "conformal-monitor register"),
    ],
)
def test_serve_refuses_at_once_what_could_never_work(store, cli, config, arguments, said):
    if config is not None:
        Path("monitor.toml").write_text(config)
    refused = cli("serve", *arguments)
    assert refused.code == 2
    assert said in " ".join(refused.err.split())


def test_a_port_in_use_is_named(churn, cli, receiver):
    refused = cli("serve", "--port", receiver.port)
    assert refused.code == 2
    assert f"Port {receiver.port} is not free" in refused.err


def test_a_local_server_that_cannot_start_says_where_to_look(churn, cli, monkeypatch):
    nowhere = f"sqlite+aiosqlite:///{Path.cwd()}/no/such/folder.db"
    monkeypatch.setenv("PREFECT_SERVER_DATABASE_CONNECTION_URL", nowhere)
    failed = cli("serve", "--port", free_port())
    assert failed.code == 1
    (log,) = re.findall(r"did not start: (.*) says why", failed.err)
    assert "unable to open database file" in Path(log).read_text()
