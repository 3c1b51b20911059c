"""Finding registered versions, and fetching parts of them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mlflow.artifacts
from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion, RegisteredModel
from mlflow.exceptions import MlflowException
from mlflow.models import Model

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.tracking.flavor.folder import FLAVOR
from conformal_monitor.tracking.registry.descriptions import MODEL_TAG, RULE_TAG

_PROGRESS_BARS = "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR"


def find_model(client: MlflowClient, name: str) -> RegisteredModel | None:
    try:
        return client.get_registered_model(name)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None


def is_ours(client: MlflowClient, model: RegisteredModel) -> bool:
    """Whether its newest version, if it has any, is of our flavor."""
    if MODEL_TAG in model.tags:
        return True
    newest = max(versions_of(client, model.name), key=lambda v: int(v.version), default=None)
    return newest is None or rule_id_of(client, newest) is not None


def versions_of(
    client: MlflowClient, name: str, tag: tuple[str, str] | None = None
) -> Iterator[ModelVersion]:
    """A model's versions. A ``tag``'s value must need no quoting, since filters cannot escape."""
    terms = [] if tag is None else [f"tags.`{tag[0]}` = '{tag[1]}'"]
    terms += [] if set(name) & set("'\"\\") else [f"name = '{name}'"]
    token = None
    while True:
        page = client.search_model_versions(" and ".join(terms), 1000, page_token=token)
        yield from (version for version in page if version.name == name)
        if not (token := page.token):
            return


def rule_id_of(client: MlflowClient, version: ModelVersion) -> str | None:
    """None for a version of another flavor."""
    if RULE_TAG in version.tags:
        return str(version.tags[RULE_TAG])
    with fetched(client, version.name, int(version.version), "MLmodel") as folder:
        rule_id: str | None = Model.load(str(folder)).flavors.get(FLAVOR, {}).get("rule_id")
        return rule_id


@contextmanager
def fetched(client: MlflowClient, name: str, version: int, *parts: str) -> Iterator[Path]:
    """A scratch folder with the named files or folders of a version; with none named, all."""
    location = client.get_model_version_download_uri(name, str(version)).rstrip("/")
    with tempfile.TemporaryDirectory() as scratch, no_progress_bars():

        def fetch(uri: str) -> Path:
            return Path(
                mlflow.artifacts.download_artifacts(
                    uri, dst_path=scratch, tracking_uri=client.tracking_uri
                )
            )

        try:
            paths = [fetch(f"{location}/{part}").parent for part in parts] or [fetch(location)]
        except (MlflowException, OSError) as error:
            if parts != ("MLmodel",) and not _has_our_flavor(client, name, version):
                raise InputError(
                    f"Version {version} of {name!r} is not a conformal-monitor model. Register it "
                    "as the base model of one, under another name."
                ) from error
            raise ConformalMonitorError(
                f"Cannot fetch version {version} of {name!r} from the artifact store ({error}). "
                "Check that its files still exist, and can be reached from here."
            ) from error
        yield paths[0]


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


def _has_our_flavor(client: MlflowClient, name: str, version: int) -> bool:
    return rule_id_of(client, client.get_model_version(name, str(version))) is not None
