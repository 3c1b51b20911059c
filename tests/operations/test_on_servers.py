"""The whole product on PostgreSQL, `mlflow server` and `prefect server`.

These tests share one file so that they share the servers, which are slow to start.
"""

import json
import os
import shutil
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.operations.compose import Compose
from tests.operations.models import CONFIG, add_model, append, set_options
from tests.operations.processes import PrefectApi, running
from tests.operations.receiver import TOKEN, receiving
from tests.servers import postgres
from tests.support import ROOT, free_port


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with ExitStack() as services:
        receiver = services.enter_context(receiving())
        variables = {"POSTGRES_PASSWORD": "made-up-for-this-test", "ALERT_WEBHOOK": receiver.url}
        database = services.enter_context(postgres())
        compose = Compose(tmp_path_factory.mktemp("compose"), database, variables)
        server = services.enter_context(compose.start("prefect"))
        server.wait_for("Prefect", lambda: compose.is_healthy("prefect"))
        api = PrefectApi(compose.environment("monitor")["PREFECT_API_URL"])
        yield SimpleNamespace(
            compose=compose, receiver=receiver, api=api, database=database, server=server
        )


@contextmanager
def prefect_api(url, monkeypatch):
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", url)
    with temporary_settings({PREFECT_API_URL: url}):
        yield
        EventsWorker.drain_all()
        APILogWorker.drain_all()


@pytest.fixture
def api(stack, store, receiver, monkeypatch):
    """Flows called in this process use the Prefect server, and a store of their own."""
    monkeypatch.setenv("HOOK", receiver.url)
    with prefect_api(stack.api.url, monkeypatch):
        yield stack.api


@pytest.fixture
def flows(api):
    from conformal_monitor.flows import deployed

    return deployed


def history(name):
    from conformal_monitor.tracking.ledger.reader import read_history

    return read_history(name)


def kinds(receiver):
    return [alert["kind"] for alert in receiver.accepted]


def test_a_scheduled_audit_alerts_and_triggers_the_recalibration(stack, store, cli, monkeypatch):
    import mlflow

    compose, api, receiver = stack.compose, stack.api, stack.receiver
    mlflow_url = compose.environment("monitor")["MLFLOW_TRACKING_URI"]
    config = compose.home("monitor") / "monitor.toml"
    config.write_text(config.read_text().replace("# webhook", "webhook"))
    with ExitStack() as services:
        server = services.enter_context(compose.start("mlflow"))
        server.wait_for("MLflow", lambda: compose.is_healthy("mlflow"))
        compose.run("seed")
        # One run at a time, so that a slow machine cannot start two audits together.
        runner = {"PREFECT_RUNNER_PROCESS_LIMIT": "1", "PREFECT_RUNNER_POLL_FREQUENCY": "3"}
        runner["PREFECT_RUNNER_SERVER_MISSED_POLLS_TOLERANCE"] = "20"
        serve = services.enter_context(compose.start("monitor", "--schedule=10s", **runner))
        serve.wait_for("the monitor", lambda: compose.is_healthy("monitor"))
        audit, recalibration = (api.deployment(f, "example") for f in ("audit", "recalibration"))
        # The schedule is let fire just once, since a second audit may recalibrate by itself.
        api.call("POST", f"deployments/{audit['id']}/pause_deployment")
        serve.wait_for("an audit", lambda: not api.runs(audit, "SCHEDULED", "PENDING", "RUNNING"))
        quiet = [run["state"]["message"] for run in api.runs(audit, "COMPLETED", "FAILED")]
        assert "Audited windows 1 to 4; the status is ok." in quiet
        assert not receiver.posts

        # The same name in another store must not take over the deployments.
        add_model("example", "log.csv")
        with prefect_api(api.url, monkeypatch):
            monkeypatch.setenv("HOOK", receiver.url)
            refused = cli("serve")
        assert refused.code == 2
        assert f"another MLflow store, {mlflow_url}" in refused.err

        compose.run("seed", "drift")
        api.call("POST", f"deployments/{audit['id']}/resume_deployment")
        serve.wait_for("the schedule", lambda: api.runs(audit, "PENDING", "RUNNING"))
        api.call("POST", f"deployments/{audit['id']}/pause_deployment")
        (triggered,) = serve.wait_for(
            "the recalibration", lambda: api.runs(recalibration, "COMPLETED", "FAILED")
        )
        mlflow.set_tracking_uri(mlflow_url)
        champion = mlflow.MlflowClient().get_model_version_by_alias("example", "champion")
        windows = history("example").windows
        serve.process.terminate()
        output = serve.finish()

    scheduled = api.runs(audit, "COMPLETED")[-1]
    assert scheduled["auto_scheduled"]
    assert "the status is breach" in scheduled["state"]["message"]
    assert triggered["state_type"] == "COMPLETED"
    assert triggered["created_by"]["type"] == "AUTOMATION"
    assert champion.version == "2"
    assert [window.number for window in windows] == list(range(1, 13))
    assert {(w.version, w.verdict.status) for w in windows[-4:]} == {(2, "ok")}
    assert kinds(receiver) == ["breach", "promoted"]
    assert receiver.accepted[0]["link"].startswith("http://127.0.0.1:5000/#/experiments/")
    assert len(stack.server.wait_for("events", lambda: api.events("conformal-monitor.breach"))) == 1
    run_page, _, opened = receiver.accepted[0]["link"].partition("/artifacts/")
    assert opened == "report.html"
    assert f"]({run_page})" in api.summaries("audit-example")[1]
    assert TOKEN not in api.everything() + output


def test_a_lost_event_delays_the_recalibration_by_one_audit(flows, api, receiver):
    add_model("lost", "log.csv", quiet=2, drifted=8)
    assert "wait for the recalibration" in flows.audit("lost", return_state=True).message
    assert kinds(receiver) == ["breach"]
    assert flows.audit("lost", return_state=True).is_completed()
    assert kinds(receiver) == ["breach", "promoted"]
    assert [window.version for window in history("lost").windows][-2:] == [2, 2]
    # The event turns up after all.
    assert "no incident" in flows.recalibrate("lost", return_state=True).message
    assert kinds(receiver) == ["breach", "promoted"]


def test_the_command_shows_each_stage_as_a_task_with_its_time(stack, api, cli):
    add_model("staged", "log.csv", quiet=2, drifted=8)
    assert cli("audit", "staged").code == 0
    (run,) = api.find("flow_runs", flow_runs={"name": {"any_": ["staged"]}})

    def stages():
        tasks = api.find("task_runs", flow_runs={"id": {"any_": [run["id"]]}})
        done = {t["name"] for t in tasks if t["state_type"] == "COMPLETED" and t["total_run_time"]}
        return done >= {"count", "judge", "diagnose", "recalibrate", "report", "deliver"} and tasks

    assert {task["run_count"] for task in stack.server.wait_for("the stages", stages)} == {1}


def test_an_alert_that_the_webhook_refused_is_shown_and_sent_again(flows, api, receiver):
    add_model("refused", "log.csv", quiet=1, drifted=3)
    set_options(recalibrate="never")
    receiver.statuses = [500]
    assert flows.audit("refused", return_state=True).is_completed()
    assert "HTTP 500" in api.summaries("audit-refused")[0]
    assert history("refused").windows[-1].verdict.status == "breach"
    flows.audit("refused")
    flows.audit("refused")
    assert [post.status for post in receiver.posts[:2]] == [500, 200]
    assert receiver.posts[0].body == receiver.posts[1].body
    assert kinds(receiver).count("breach") == 1
    assert TOKEN not in api.everything()


def test_new_rows_are_read_although_prefect_persists_results(flows):
    from prefect.settings import PREFECT_RESULTS_PERSIST_BY_DEFAULT, temporary_settings

    add_model("growing", "log.csv")
    with temporary_settings({PREFECT_RESULTS_PERSIST_BY_DEFAULT: True}):
        flows.audit("growing")
        append("log.csv", quiet=1)
        assert "Audited window 3" in flows.audit("growing", return_state=True).message


def test_failed_runs_raise_one_alert_and_recovery_another(flows, api, receiver):
    add_model("Churn (EU) *", "log.csv")
    set_options(heartbeat="${HOOK}")
    Path("log.csv").rename("elsewhere.csv")
    receiver.statuses = [500]
    for _ in range(3):
        assert flows.audit("Churn (EU) *", return_state=True).is_failed()
    assert receiver.fetched == 0
    Path("elsewhere.csv").rename("log.csv")
    for _ in range(2):
        assert flows.audit("Churn (EU) *", return_state=True).is_completed()
    assert kinds(receiver) == ["failed", "recovered"]
    assert receiver.posts[0].body == receiver.accepted[0]
    assert "log.csv" in receiver.accepted[0]["message"]
    assert receiver.fetched == 2


def test_secrets_in_the_config_reach_no_store_log_alert_or_report(
    stack, flows, api, cli, receiver, capsys, caplog
):
    from sqlalchemy import create_engine

    add_model("secretive", "log.csv", quiet=2, drifted=4)
    engine = create_engine(stack.database)
    pd.read_csv("log.csv").rename_axis("id").to_sql("predictions", engine)
    engine.dispose()
    database = stack.database.replace("@", f":{TOKEN}@")
    set_options(table="predictions", id="id", notify=receiver.apprise_url, heartbeat=receiver.url)
    config = Path("monitor.toml")
    sound = config.read_text().replace("log.csv", database).replace("${HOOK}", receiver.url)
    config.write_text(sound.replace("/postgres'", "/missing'"))
    receiver.statuses = [500, 500]
    assert flows.audit("secretive", return_state=True).is_failed()
    config.write_text(sound)
    receiver.statuses = [500, 500]
    flows.audit("secretive")
    flows.recalibrate("secretive")
    printed = str(capsys.readouterr()) + caplog.text
    assert cli("report", "secretive", "--output", "report.html").code == 0
    assert {alert.get("kind") for alert in receiver.accepted} >= {"breach", "promoted"}

    stored = api.everything()
    assert "did not reach json" in stored
    assert TOKEN not in stored + printed + str([post.body for post in receiver.posts])
    written = [path for path in Path().rglob("*") if path.is_file() and path != config]
    assert Path("mlflow.db") in written
    assert [path for path in written if TOKEN.encode() in path.read_bytes()] == []


def test_a_run_that_cannot_reach_mlflow_tries_twice_and_alerts(
    stack, flows, api, receiver, monkeypatch
):
    import mlflow

    Path("monitor.toml").write_text(CONFIG)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    mlflow.set_tracking_uri(f"http://user:{TOKEN}@127.0.0.1:{free_port()}")
    assert flows.audit("cut-off", return_state=True).is_failed()
    (alert,) = receiver.accepted
    assert (alert["kind"], "MLflow" in alert["message"]) == ("failed", True)
    wanted = {"name": {"any_": ["audit cut-off"]}, "state": {"type": {"any_": ["FAILED"]}}}
    (task,) = stack.server.wait_for("the task run", lambda: api.find("task_runs", task_runs=wanted))
    assert task["run_count"] == 2
    assert TOKEN not in api.everything() + str(alert)


def test_a_config_that_broke_while_serving_is_still_reported(flows, receiver):
    from conformal_monitor.flows.failures import remember_channels
    from conformal_monitor.settings.combined import make_settings

    remember_channels({"edited": make_settings(webhook="${HOOK}")})
    Path("monitor.toml").write_text("rowz = 500")
    assert flows.audit("edited", return_state=True).is_failed()
    assert "Did you mean 'rows'?" in receiver.accepted[0]["message"]


def test_one_run_does_the_work_of_twelve_late_ones(api):
    from conformal_monitor.flows.client import cancel_late_runs
    from conformal_monitor.flows.deployments import model_deployments
    from conformal_monitor.settings.combined import make_settings

    settings = make_settings(schedule="0 6 29 2 *", schedule_timezone="Europe/Berlin")
    model_deployments("late", Path("monitor.toml"), settings)[0].apply()
    audit = api.deployment("audit", "late")
    assert audit["schedules"][0]["schedule"]["timezone"] == "Europe/Berlin"
    for hours in [*range(-12, 0), 1]:
        due = (datetime.now(UTC) + timedelta(hours=hours)).isoformat()
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": due}}
        api.call("POST", f"deployments/{audit['id']}/create_flow_run", state=state)
    cancel_late_runs(audit["id"], "another model", audit["parameters"]["config"])
    assert not api.runs(audit, "CANCELLED")
    cancel_late_runs(audit["id"], **audit["parameters"])
    assert [run["state_name"] for run in api.runs(audit, "CANCELLED")] == ["Superseded"] * 12


def test_channels_may_be_prefect_blocks(api, receiver):
    from prefect.blocks.notifications import CustomWebhookNotificationBlock
    from prefect.blocks.system import Secret

    from conformal_monitor.alerts.channels import Alert, channels, deliver
    from conformal_monitor.settings.combined import make_settings

    Secret(value=receiver.url).save("hook")
    CustomWebhookNotificationBlock(name="x", url=receiver.url, json_data={"t": "{{body}}"}).save(
        "x"
    )
    settings = make_settings(
        webhook="block:secret/hook", notify=["block:custom-webhook/x", "block:secret/missing"]
    )
    alert = Alert("1", "churn", 1, "drift", 3, "Class 1 moved.")
    receiver.statuses = [200, 500]
    sent, refused, missing = (deliver(alert, name, settings) for name in channels(settings))
    assert sent is None
    assert TOKEN not in refused
    assert missing == "Prefect has no block secret/missing"
    assert deliver(alert, "block:custom-webhook/x", settings) is None
    assert receiver.accepted[1] == {"t": "Class 1 moved.\nAlert 1"}


def test_the_audit_command_is_a_flow_run_that_shows_no_secret(api, cli, receiver):
    add_model("by-hand", "log.csv", quiet=2, drifted=8)
    done = cli("audit", "by-hand", "--json", "--webhook", receiver.url)
    assert done.code == 0
    assert [json.loads(line)["window"] for line in done.out.splitlines()] == list(range(1, 11))
    assert cli("recalibrate", "by-hand").code == 0
    refused = cli("audit", "by-hand", "--label", "nothing")
    assert (refused.code, "Traceback" in refused.err) == (2, False)
    runs = api.find("flow_runs", flow_runs={"name": {"any_": ["by-hand"]}}, sort="START_TIME_ASC")
    assert [run["state_type"] for run in runs] == ["COMPLETED", "COMPLETED", "FAILED"]
    assert kinds(receiver) == ["breach", "promoted"]
    assert TOKEN not in api.everything() + done.err


def test_a_work_pool_audits_many_models_and_one_failure_spares_the_rest(
    stack, api, receiver, tmp_path
):
    from prefect.workers.process import ProcessWorker

    job = ProcessWorker.get_default_base_job_template()
    add_model("007", "alone.csv", quiet=2, drifted=2)
    Path("monitor.toml").rename("alone.toml")
    add_model("sound", "sound.csv", quiet=2, drifted=8)
    add_model("broken", "broken.csv")
    Path("broken.csv").unlink()
    for name in ("prefect.yaml", "entrypoints.py"):
        shutil.copy(ROOT / "flows" / name, name)
    environment = os.environ | {"CONFORMAL_MONITOR_PROJECT": str(tmp_path)}

    def prefect(*arguments):
        with running(["prefect", *arguments], tmp_path, environment, tmp_path / "log") as process:
            return process.finish()

    api.call("POST", "work_pools/", name="conformal-monitor", type="process", base_job_template=job)
    prefect("--no-prompt", "deploy", "--all")
    everyone = api.deployment("audit-all", "all-models")
    api.call("POST", f"deployments/{everyone['id']}/pause_deployment")
    one, on_request = (
        api.deployment("audit", "one-model"),
        api.deployment("recalibration", "on-request"),
    )
    alone, output = {"name": "007", "config": "alone.toml"}, ""
    # In turn, since Prefect 3.4's worker can crash one of two runs that it starts together.
    for deployment, parameters in ((everyone, {}), (one, alone)):
        api.call("POST", f"deployments/{deployment['id']}/create_flow_run", parameters=parameters)
        output += prefect("worker", "start", "--pool", "conformal-monitor", "--run-once")

    (run,) = api.runs(everyone, "COMPLETED", "FAILED", "CRASHED")
    assert run["state"]["message"] == "1 of 2 models failed: broken.", output
    # Prefect 3.4 prints one of its own for every failed run.
    assert output.count("Traceback") <= output.count("prefect.exceptions.FailedRun")
    assert len(history("sound").windows) == 10
    told = {(alert["model"], alert["kind"]) for alert in receiver.accepted}
    assert told == {
        ("sound", "breach"),
        ("sound", "promoted"),
        ("broken", "failed"),
        ("007", "breach"),
    }
    (requested,) = stack.server.wait_for("the trigger", lambda: api.runs(on_request, "SCHEDULED"))
    assert requested["parameters"] == alone
