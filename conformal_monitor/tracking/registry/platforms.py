"""How the places where MLflow runs differ."""

import re
from urllib.parse import quote, urlsplit

import mlflow
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import InputError

NOT_IN_FILES = (
    "MLflow's file store cannot hold a ledger: it has no safe writes, and no room for a metric "
    "beside its envelope. Set MLFLOW_TRACKING_URI to a database, such as sqlite:///mlflow.db, "
    "or to a server that uses one."
)
_AZURE = (
    "Azure ML's MLflow has no logged models and no aliases, and too few tags and metrics in a run "
    "for a ledger. Set MLFLOW_TRACKING_URI to an MLflow 3 server or database, or to Databricks."
)
_REGISTRIES_WITHOUT_ALIASES = {
    "azureml": _AZURE,
    "uc": "MLflow's client for open-source Unity Catalog cannot set aliases or tags, so there "
    "could be no @champion. Set MLFLOW_REGISTRY_URI to MLflow's own registry.",
    "databricks": "Databricks' legacy workspace registry has no aliases, so there could be no "
    "@champion. Set MLFLOW_REGISTRY_URI to databricks-uc.",
}
_LOCAL_UI = "http://127.0.0.1:5000"
_UNITY_CATALOG_NAME = re.compile(r"[^.\s]+\.[^.\s]+\.[^.\s]+")


def on_databricks() -> bool:
    return _scheme(mlflow.get_tracking_uri()) == "databricks"


def in_unity_catalog() -> bool:
    return _scheme(mlflow.get_registry_uri()) == "databricks-uc"


def longest_value() -> int:
    """Of a parameter or tag in a batch. Databricks promises no more than this."""
    return 250 if on_databricks() else 6_000


def refuse_unsupported() -> None:
    """What the addresses alone give away, before anything is sent."""
    tracking = mlflow.get_tracking_uri()
    if tracking.startswith(("file:", ".", "/")):  # the default before MLflow 3.7
        raise InputError(NOT_IN_FILES)
    if _scheme(tracking) == "azureml":
        raise InputError(_AZURE)
    if reason := _REGISTRIES_WITHOUT_ALIASES.get(_scheme(mlflow.get_registry_uri())):
        raise InputError(reason)


def refuse_old_server(client: MlflowClient) -> None:
    try:
        client.get_logged_model(f"m-{'0' * 32}")
    except MlflowException as error:  # any answer but this one shows that it knows the question
        if error.error_code == "ENDPOINT_NOT_FOUND":
            raise InputError(
                "This MLflow server has no logged models, which came with MLflow 3. Upgrade it, "
                "or set MLFLOW_TRACKING_URI to another."
            ) from error


def check_model_name(name: str) -> None:
    if in_unity_catalog() and not _UNITY_CATALOG_NAME.fullmatch(name):
        raise InputError(
            f"In Unity Catalog a model is named CATALOG.SCHEMA.MODEL, without spaces, and not "
            f"{name!r}. Give all three parts."
        )


def has_pages(client: MlflowClient) -> bool:
    """A database has none. Links to it go where `mlflow ui` would serve it."""
    return on_databricks() or urlsplit(client.tracking_uri).scheme in ("http", "https")


def run_page(client: MlflowClient, experiment: str, run_id: str) -> str:
    path = f"experiments/{experiment}/runs/{run_id}"
    return _page(client, f"ml/{path}" if on_databricks() else f"#/{path}")


def artifact_page(run_link: str | None, file: str) -> str | None:
    """The run's page, opened at one of its files."""
    return run_link and f"{run_link}/artifacts/{file}"


def run_in(link: str) -> str:
    """The id of the run whose page, or file, a link opens."""
    return link.rpartition("/runs/")[2].partition("/")[0]


def model_page(client: MlflowClient, name: str) -> str:
    name = quote(name, safe="")
    if on_databricks():
        return _page(client, f"explore/data/models/{name.replace('.', '/')}")
    return _page(client, f"#/models/{name}")


def _page(client: MlflowClient, path: str) -> str:
    if on_databricks():
        from mlflow.utils.databricks_utils import get_databricks_host_creds

        host = get_databricks_host_creds(client.tracking_uri).host  # type: ignore[no-untyped-call]
        return f"{host.rstrip('/')}/{path}"
    address = urlsplit(client.tracking_uri if has_pages(client) else _LOCAL_UI)
    base = f"{address.scheme}://{address.netloc.rpartition('@')[2]}{address.path.rstrip('/')}"
    return f"{base}/{path}"


def _scheme(uri: str) -> str:
    return uri.partition(":")[0]
