import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from tests import servers
from tests.support import ROOT, need

os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    DO_NOT_TRACK="true",
    EVIDENTLY_DISABLE_TELEMETRY="1",
    MLFLOW_DISABLE_AGENT_HINT="true",
    MLFLOW_DISABLE_TELEMETRY="true",
    MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR="false",
    MLFLOW_MODEL_CATALOG_URI="",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)
# Tests must never reach the developer's own servers.
for variable in (
    *(name for name in os.environ if name.startswith("DATABRICKS_")),
    "MLFLOW_TRACKING_URI",
    "MLFLOW_REGISTRY_URI",
    "PREFECT_API_URL",
    "PREFECT_API_KEY",
):
    os.environ.pop(variable, None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

_SLOWEST_FILES = {"test_engines.py", "test_kills.py", "test_on_servers.py", "test_serve.py"}
_SLOW_FOLDERS = {"data", "flavor", "ledger", "platforms"}
_QUICK_FILES = {"test_ordinary_input.py", "test_sources.py", "test_windows.py"}
_SLOW_FIXTURES = {"empty_store", "real_data", "browser", "stack", "spark", "postgres"}
_SLOW_FIXTURES |= {"mysql_server", "mariadb_server", "databases", "endpoint"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name, folder = item.path.name, item.path.parent.name
        is_slow = name in _SLOWEST_FILES or (folder in _SLOW_FOLDERS and name not in _QUICK_FILES)
        if is_slow or _SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker("slow")
    # Slow files start first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.name not in _SLOWEST_FILES)


@pytest.fixture(scope="session", autouse=True)
def _own_prefect_home(tmp_path_factory):
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect-home"))


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("CONFORMAL_MONITOR_DATA", ROOT.parent / "shared" / "data"))
    need(folder.is_dir(), "the public data sets; set CONFORMAL_MONITOR_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def mysql_server():
    with servers.mysql("mysql") as new_database:
        yield new_database


@pytest.fixture(scope="session")
def mariadb_server():
    with servers.mysql("mariadb") as new_database:
        yield new_database


@pytest.fixture
def mysql(mysql_server):
    return mysql_server()


@pytest.fixture
def mariadb(mariadb_server):
    return mariadb_server()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """A migrated SQLite store to copy, since making one takes seconds."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("empty-store") / "mlflow.db"
    uri = f"sqlite:///{path}"
    MlflowClient(uri, uri).search_registered_models()
    MlflowClient(uri, uri).search_experiments()
    return path


@pytest.fixture
def store(empty_store, tmp_path, monkeypatch):
    """A fresh MLflow store in the working folder, for this process and its children."""
    import mlflow

    shutil.copy(empty_store, tmp_path / "mlflow.db")
    uri = f"sqlite:///{tmp_path / 'mlflow.db'}"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    mlflow.set_tracking_uri(uri)
    yield uri
    mlflow.set_tracking_uri(None)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""
    from conformal_monitor.cli.app import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Outcome(stopped.value.code, *capsys.readouterr())

    return run
