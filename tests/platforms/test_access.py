"""A real MLflow server with basic auth, and registries that lack what we need."""

import os
import shutil
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import mlflow
import pytest
from mlflow.server.auth.client import AuthServiceClient

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from tests import servers
from tests.platforms.support import (
    DAILY,
    GOOD_DAYS,
    LOG,
    ROWS,
    assert_repaired,
    register,
    tracking,
)
from tests.support import free_port, need

PASSWORD = "made-up-password"


@pytest.fixture(scope="module")
def server(empty_store, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("auth"), free_port()
    (folder / "auth.ini").write_text(
        "[mlflow]\ndefault_permission = NO_PERMISSIONS\ndatabase_uri = sqlite:///auth.db\n"
        f"admin_username = admin\nadmin_password = {PASSWORD}\nauth_cache_ttl_seconds = 600\n"
    )
    store = f"sqlite:///{shutil.copy(empty_store, folder)}"
    command = [sys.executable, "-m", "mlflow", "server", "--app-name", "basic-auth"]
    command += ["--backend-store-uri", store, "--host", "127.0.0.1", "--port", str(port)]
    environment = os.environ | {
        "MLFLOW_AUTH_CONFIG_PATH": str(folder / "auth.ini"),
        "MLFLOW_FLASK_SERVER_SECRET_KEY": "made-up",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with servers.running(
        [*command, "--workers", "1"], lambda: servers.listens(port), folder, environment
    ):
        yield f"http://127.0.0.1:{port}", store


def test_each_refusal_names_the_grant_that_lifts_it(server, monkeypatch, cli):
    need(hasattr(AuthServiceClient, "grant_user_permission"), "a later MLflow's API for grants")
    address, store = server
    auth, granted = AuthServiceClient(address), set()

    def log_in(user):
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", user)

    def grant(permission, kind, target):
        log_in("admin")
        if kind == "experiment":
            target = client.get_experiment_by_name(target).experiment_id
        if (kind, target) in granted:
            auth.revoke_user_permission("scheduler", kind, target)
        granted.add((kind, target))
        auth.grant_user_permission("scheduler", kind, target, permission)
        log_in("scheduler")

    def refused(permission, target, log):
        with pytest.raises(cm.ConformalMonitorError, match=f"needs {permission} on .*{target}"):
            cm.audit("churn", log, **DAILY)

    monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)
    runs, ledger = "conformal-monitor/churn", "conformal-monitor-ledger/churn"
    with tracking(address, monkeypatch) as client:
        log_in("admin")
        auth.create_user("scheduler", PASSWORD)
        register("churn")
        first = cm.audit("churn", LOG[: ROWS + 1], **DAILY)

        log_in("nobody")
        assert "MLFLOW_TRACKING_USERNAME" in cli("status", "churn").err
        log_in("scheduler")
        refused("READ", "registered model 'churn'", GOOD_DAYS)
        grant("READ", "registered_model", "churn")
        refused("READ", "experiment", GOOD_DAYS)
        grant("READ", "experiment", ledger)
        assert cli("status", "churn").code == 0
        refused("EDIT", ledger, GOOD_DAYS)
        grant("EDIT", "experiment", ledger)
        refused("READ", runs, GOOD_DAYS)
        grant("EDIT", "experiment", runs)
        second = cm.audit("churn", GOOD_DAYS, **DAILY)

        # A run that is gone is answered for like a forbidden one.
        log_in("admin")
        experiment = client.get_experiment_by_name(runs).experiment_id
        for run in client.search_runs([experiment]):
            client.delete_run(run.info.run_id)
            mlflow.MlflowClient(store)._tracking_client.store._hard_delete_run(run.info.run_id)
        log_in("scheduler")
        with pytest.warns(ConformalMonitorWarning, match="made again"):
            refused("EDIT", "registered model 'churn'", LOG)
        grant("EDIT", "registered_model", "churn")
        cm.audit("churn", LOG, promotion="manual", **DAILY)
        with pytest.warns(ConformalMonitorWarning, match="needs MANAGE on the registered model"):
            cm.promote("churn")
        assert cm.audit("churn", LOG, **DAILY).windows == ()
        assert (len(first.windows), len(second.windows)) == (1, 1)
        assert_repaired("churn", cm.history("churn"))


@pytest.mark.parametrize(
    ("variable", "uri", "reason"),
    [
        ("MLFLOW_TRACKING_URI", "azureml://127.0.0.1:1/mlflow/v1.0/workspaces/w", "Azure ML"),
        ("MLFLOW_REGISTRY_URI", "azureml://127.0.0.1:1/mlflow/v1.0/workspaces/w", "Azure ML"),
        ("MLFLOW_REGISTRY_URI", "uc:http://127.0.0.1:1", "open-source Unity Catalog"),
        ("MLFLOW_REGISTRY_URI", "databricks", "legacy workspace registry"),
    ],
)
def test_a_registry_without_aliases_is_refused_at_once(variable, uri, reason, monkeypatch, cli):
    getter = "get_tracking_uri" if "TRACKING" in variable else "get_registry_uri"
    monkeypatch.setattr(mlflow, "get_tracking_uri", lambda: "sqlite:///mlflow.db")
    monkeypatch.setattr(mlflow, getter, lambda: uri)
    with pytest.raises(cm.InputError, match=reason):
        register("churn")
    outcome = cli("status")
    assert (outcome.code, reason in outcome.err) == (2, True)


def test_a_server_without_logged_models_is_refused_before_any_write(monkeypatch):
    methods = []

    class NotFound(BaseHTTPRequestHandler):
        def do_GET(self):
            methods.append(self.command)
            self.send_error(404)

        do_POST = do_GET  # noqa: N815

    with HTTPServer(("127.0.0.1", 0), NotFound) as old:
        threading.Thread(target=old.serve_forever, daemon=True).start()
        with (
            tracking(f"http://127.0.0.1:{old.server_port}", monkeypatch),
            pytest.raises(cm.InputError, match="MLflow 3"),
        ):
            register("churn")
        old.shutdown()
    assert methods == ["GET"]
