"""Finding registered versions, and fetching parts of them."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import mlflow.artifacts
from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion, RegisteredModel
from mlflow.exceptions import MlflowException
from mlflow.models import Model

from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.tracking.flavor.folder import FLAVOR
from conformal_monitor.tracking.registry.access import AccessError
from conformal_monitor.tracking.registry.descriptions import MODEL_TAG, RULE_TAG, read_tag
from conformal_monitor.tracking.registry.platforms import check_model_name, in_unity_catalog
from conformal_monitor.tracking.registry.store import if_present, no_progress_bars


class MissingFilesError(ConformalMonitorError):
    """A version's files are gone, or cannot be reached just now."""


def find_model(client: MlflowClient, name: str) -> RegisteredModel | None:
    check_model_name(name)
    return if_present(client.get_registered_model, name)


def monitored_models(
    client: MlflowClient, tag: tuple[str, str] = (MODEL_TAG, "true")
) -> list[RegisteredModel]:
    """The models with that tag, whose value must need no quoting."""
    if not in_unity_catalog():
        wanted = f"tags.`{tag[0]}` = '{tag[1]}'"
        return list(
            all_pages(lambda token: client.search_registered_models(wanted, page_token=token))
        )
    # Unity Catalog takes no filter, and its search results carry no tags.
    found = []
    for listed in all_pages(lambda token: client.search_registered_models(page_token=token)):
        with suppress(AccessError):  # a model that may be listed, but not read
            if not listed.name.startswith("system."):
                found.append(find_model(client, listed.name))
    return [model for model in found if model and model.tags.get(tag[0]) == tag[1]]


def is_ours(client: MlflowClient, model: RegisteredModel) -> bool:
    """Whether its newest version, if it has any, is of our flavor."""
    if MODEL_TAG in model.tags:
        return True
    newest = next(versions_of(client, model.name, 1), None)
    return newest is None or rule_id_of(client, newest) is not None


def versions_of(client: MlflowClient, name: str, most: int | None = None) -> Iterator[ModelVersion]:
    """A model's finished versions with their tags, newest first."""
    can_filter = not set(name) & set("'\"\\")  # filters cannot escape
    wanted = f"name = '{name}'" if can_filter else ""
    if not in_unity_catalog():
        size, order = min(most or 1000, 1000) if can_filter else 1000, ["version_number DESC"]
        found = all_pages(lambda token: client.search_model_versions(wanted, size, order, token))
        yield from islice((v for v in found if can_filter or v.name == name), most)
        return
    found = all_pages(lambda token: client.search_model_versions(wanted, 1000, page_token=token))
    ready = (v for v in found if v.status == "READY" and v.name.lower() == name.lower())
    for number in sorted((int(version.version) for version in ready), reverse=True)[:most]:
        yield client.get_model_version(name, str(number))


def rule_id_of(client: MlflowClient, version: ModelVersion) -> str | None:
    """None for a version of another flavor."""
    if tagged := read_tag(version.tags, RULE_TAG):
        return tagged
    with fetched(client, version.name, int(version.version), "MLmodel") as folder:
        rule_id: str | None = Model.load(str(folder)).flavors.get(FLAVOR, {}).get("rule_id")
        return rule_id


@contextmanager
def fetched(client: MlflowClient, name: str, version: int, *parts: str) -> Iterator[Path]:
    """A scratch folder with the named files or folders of a version; with none named, all."""
    if in_unity_catalog():
        client.get_model_version(name, str(version))  # a missing version is no missing file
        location = f"models:/{name}/{version}"  # only this form fetches its credentials
    else:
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
            raise MissingFilesError(
                f"Cannot fetch version {version} of {name!r} from the artifact store ({error}). "
                f"Check that its files at {location} still exist, and that this machine and "
                "account can read them. If they are gone, register the model again, or delete that "
                "version if it is retired."
            ) from error
        yield paths[0]


def all_pages(search: Callable[[str | None], Any]) -> Iterator[Any]:
    token = None
    while True:
        yield from (page := search(token))
        if not (token := page.token):
            return


def _has_our_flavor(client: MlflowClient, name: str, version: int) -> bool:
    return rule_id_of(client, client.get_model_version(name, str(version))) is not None
