"""Reaching the MLflow store."""

import os
import posixpath
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeGuard, TypeVar
from urllib.parse import unquote

import mlflow
from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.wording import redacted
from conformal_monitor.tracking.registry import platforms
from conformal_monitor.tracking.registry.access import AccessError, Client

T = TypeVar("T")

_PROGRESS_BARS = "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"
_SQLITE = "sqlite:///"


def connect() -> MlflowClient:
    """A client for the store that MLflow is configured with."""
    platforms.refuse_unsupported()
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
    return Client()


def if_present(get: Callable[[str], T], key: str) -> T | None:
    try:
        return get(key)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND"):
            raise
        return None


def find_run(client: MlflowClient, run_id: str) -> Run | None:
    """The run, even if it was deleted, until ``mlflow gc`` removes it."""
    try:
        return if_present(client.get_run, run_id)
    except AccessError:  # basic auth answers for a run that is gone as for a forbidden one
        return None


def is_active(run: Run | None) -> TypeGuard[Run]:
    return run is not None and run.info.lifecycle_stage == "active"


def finished_run(client: MlflowClient, experiment: str, title: str, tags: dict[str, str]) -> str:
    """A run that is written to for months, and so must not look like a job still running."""
    run_id: str = client.create_run(experiment, tags=tags, run_name=title).info.run_id
    client.update_run(run_id, status="FINISHED")
    return run_id


def run_link(client: MlflowClient, run_id: str) -> str | None:
    """The run's page, if the store has pages and still has the run."""
    if not platforms.has_pages(client) or (run := find_run(client, run_id)) is None:
        return None
    return platforms.run_page(client, run.info.experiment_id, run_id)


@contextmanager
def no_progress_bars() -> Iterator[None]:
    """MLflow draws one for every small file, and has only an environment variable to stop it."""
    unset = _PROGRESS_BARS not in os.environ
    os.environ.setdefault(_PROGRESS_BARS, "false")
    try:
        yield
    finally:
        if unset:
            os.environ.pop(_PROGRESS_BARS, None)


def download(client: MlflowClient, run_id: str, path: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch, no_progress_bars():
        found: str | None = client.download_artifacts(run_id, path, scratch)
        if found is None:  # how MLflow 3.0 says so of a local folder
            raise FileNotFoundError(f"Run {run_id} has no artifact {path}.")
        return Path(found).read_bytes()


def is_missing(client: MlflowClient, run_id: str, path: str) -> bool:
    """Whether an artifact is not there. An artifact store that is down raises instead."""
    if find_run(client, run_id) is None:
        return True
    listed = client.list_artifacts(run_id, posixpath.dirname(path) or None)
    return path not in {file.path for file in listed}


def reason_of(error: Exception) -> str:
    return redacted(str(error).strip().partition("\n")[0].rstrip("."))[:300]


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
