"""Fetching a model, and finding its base model, which another version may hold for it."""

import hashlib
import json
import tempfile
from pathlib import Path

import mlflow.artifacts
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.models import Model

from conformal_monitor.core.errors import InputError
from conformal_monitor.tracking.flavor.folder import BASE, read_serving

# These say when and where a model was saved, and nothing of what it computes.
_INCIDENTAL = {"MLmodel", "registered_model_meta", "metadata", "__pycache__"}


def download(model_uri: str, dst_path: str | None) -> Path:
    try:
        return Path(mlflow.artifacts.download_artifacts(model_uri, dst_path=dst_path))
    except (MlflowException, OSError) as error:
        reason = str(error).strip().rpartition("\n")[2].rstrip(".")
        raise InputError(
            f"Cannot fetch the model {model_uri!r} ({reason}). "
            "Check the URI and MLFLOW_TRACKING_URI."
        ) from error


def addresses_of(client: MlflowClient, name: str, version: int, registry: str) -> tuple[str, ...]:
    """Where a version's files are. The first address outlasts a new name for the model."""
    by_name = f"models:/{name}/{version}"
    if registry.startswith(("databricks", "uc:")):  # only this form fetches their credentials
        return (by_name,)
    return client.get_model_version_download_uri(name, str(version)).rstrip("/"), by_name


def base_folder(folder: Path, scratch: str | None = None) -> Path:
    """The base model of the model in ``folder``, downloaded if another version holds it."""
    serving = read_serving(folder)
    if not serving.base_at:
        return folder / BASE
    problems = []
    for address in serving.base_at:
        try:
            holder = download(address, scratch and tempfile.mkdtemp(dir=scratch))
            if (holder / BASE).is_dir() and base_id(holder) == serving.base_id:
                return holder / BASE
            problems.append(f"{address} holds another base model")
        except InputError as error:
            problems.append(str(error.__cause__ or error).strip().rpartition("\n")[2].rstrip("."))
    raise InputError(
        f"This version holds only thresholds. Its base model is that of {serving.base_at[-1]}, "
        f"which cannot be fetched ({'; '.join(dict.fromkeys(problems))}). Check "
        "MLFLOW_TRACKING_URI. If that version's files are gone, restore them, or register the "
        "base model again."
    )


def base_id(folder: Path) -> str | None:
    """What tells this model's base model from any other; None if it has none."""
    serving = read_serving(folder)
    if serving.scores is None or serving.base_id is not None:
        return serving.base_id
    return digest_of(folder / BASE)  # format 1 did not record it


def digest_of(base: Path) -> str:
    flavors = Model.load(str(base)).flavors
    digest = hashlib.sha256(json.dumps(flavors, sort_keys=True, default=str).encode())
    for path in sorted(base.rglob("*")):
        name = path.relative_to(base)
        if path.is_file() and name.parts[0] not in _INCIDENTAL and "__pycache__" not in name.parts:
            with path.open("rb") as file:
                digest.update(name.as_posix().encode())
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:32]
