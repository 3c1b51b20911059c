"""Reaching the MLflow store."""

import os
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

import mlflow
from mlflow import MlflowClient
from mlflow.entities import Experiment
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import ConformalMonitorError, InputError

_SQLITE = "sqlite:///"
NOT_IN_FILES = (
    "MLflow's file store cannot hold a ledger: it has no safe writes, and no room for a metric "
    "beside its envelope. Set MLFLOW_TRACKING_URI to a database, such as sqlite:///mlflow.db, "
    "or to a server that uses one."
)


def connect() -> MlflowClient:
    """A client for the store that MLflow is configured with."""
    if mlflow.get_tracking_uri().startswith(("file:", ".", "/")):  # the default before MLflow 3.7
        raise InputError(NOT_IN_FILES)
    for uri in {mlflow.get_tracking_uri(), mlflow.get_registry_uri()}:
        if uri.startswith(_SQLITE) and ":memory:" not in uri:
            path = Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0]))
            try:
                _create_sqlite(path)
            except OSError as error:
                raise InputError(
                    f"Cannot make the MLflow store {path} ({error.strerror}). Work in a folder "
                    "that you can write to, or set MLFLOW_TRACKING_URI."
                ) from error
    return MlflowClient()


def experiment_id(client: MlflowClient, name: str) -> str:
    """The experiment that holds a model's runs, made if need be."""
    return str(ensure_experiment(client, f"conformal-monitor/{name}").experiment_id)


def find_experiment(client: MlflowClient, title: str) -> Experiment | None:
    experiment = client.get_experiment_by_name(title)
    if experiment is not None and experiment.lifecycle_stage != "active":
        raise ConformalMonitorError(
            f"The MLflow experiment {title!r} was deleted. Restore it with `mlflow experiments "
            f"restore -x {experiment.experiment_id}`, or use another model name."
        )
    return experiment


def ensure_experiment(
    client: MlflowClient, title: str, tags: dict[str, str] | None = None
) -> Experiment:
    """Of several processes that make an experiment at once, all get the winner's."""
    if (experiment := find_experiment(client, title)) is not None:
        return experiment
    try:
        return client.get_experiment(client.create_experiment(title, tags=tags))
    except MlflowException:
        if (experiment := find_experiment(client, title)) is None:
            raise
        return experiment


def finished_run(client: MlflowClient, experiment: str, title: str, tags: dict[str, str]) -> str:
    """A run that is written to for months, and so must not look like a job still running."""
    run_id: str = client.create_run(experiment, tags=tags, run_name=title).info.run_id
    client.update_run(run_id, status="FINISHED")
    return run_id


def run_link(client: MlflowClient, run_id: str) -> str | None:
    """The run's page, if the store is a server."""
    address = urlsplit(client.tracking_uri)
    if address.scheme not in ("http", "https"):
        return None
    host = address.netloc.rpartition("@")[2]
    experiment = client.get_run(run_id).info.experiment_id
    base = f"{address.scheme}://{host}{address.path.rstrip('/')}"
    return f"{base}/#/experiments/{experiment}/runs/{run_id}"


def _create_sqlite(path: Path) -> None:
    """Migrate a new store aside and link it into place whole.

    MLflow's own first migration ruins the file if it is killed or runs twice at once.
    """
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix=".new-store-", dir=path.parent, ignore_cleanup_errors=True
    ) as folder:
        draft, whole = Path(folder, "draft.db").absolute(), Path(folder, "whole.db")
        client = MlflowClient(f"{_SQLITE}{draft}", f"{_SQLITE}{draft}")
        client.search_experiments(max_results=1)
        client.search_registered_models(max_results=1)
        # MLflow keeps the draft open, so a copy is what gets published.
        with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(whole)) as copy:
            source.backup(copy)
        with suppress(FileExistsError):  # another process got there first
            _link(whole, path)


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        # Some shared folders have no hard links.
        if target.exists():
            raise FileExistsError(target) from None
        source.rename(target)
