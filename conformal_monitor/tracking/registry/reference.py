"""What is kept of a version's rows. It goes in the version's run, not in the deployed model."""

import hashlib
import io
import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag
from mlflow.exceptions import MlflowException

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import warn
from conformal_monitor.tracking.registry.descriptions import read_tag
from conformal_monitor.tracking.registry.store import download, is_missing

IDS_TAG = "cm_ids_run"
FEATURES_TAG = "cm_features_run"

_FOLDER = "reference"
_FILES = {IDS_TAG: "ids.parquet", FEATURES_TAG: "features.parquet"}
_WITHOUT = {
    IDS_TAG: "so if the log holds those cases, they are counted like any others",
    FEATURES_TAG: "so a diagnosis compares with the version's own earlier windows",
}
_MOST_FEATURE_ROWS = 5_000
_OBJECTS_AS_TEXT = {"mixed", "mixed-integer", "complex", "decimal", "interval", "period"}
_TRUE_CLASS = "conformal_monitor.true_class"


def by_true_class(features: pd.DataFrame, labels: Iterable[Any]) -> pd.DataFrame:
    """Features as they are stored and diagnosed: indexed by each row's true class, as text."""
    return features.set_axis(pd.Index([str(label) for label in labels], name=_TRUE_CLASS))


def store_reference(
    client: MlflowClient,
    run_id: str,
    ids: Iterable[str] | None,
    features: pd.DataFrame | None,
    most_rows: int = _MOST_FEATURE_ROWS,
    id_column: str = "id",
) -> dict[str, str]:
    """Returns the version tags by which they are found again.

    ``features`` come from ``by_true_class``.
    """
    frames = {}
    if ids is not None:
        frames[IDS_TAG] = pd.DataFrame({id_column: pd.Series(ids, dtype=object).dropna().unique()})
    if features is not None and features.shape[1]:
        kept = np.sort(np.random.default_rng(0).permutation(len(features))[:most_rows])
        frames[FEATURES_TAG] = _storable(features.iloc[kept])
    with tempfile.TemporaryDirectory() as scratch:
        for tag, frame in frames.items():
            frame.to_parquet(Path(scratch, _FILES[tag]), index=tag == FEATURES_TAG)
        if frames:
            client.log_artifacts(run_id, scratch, _FOLDER)
    return dict.fromkeys(frames, run_id)


def load_reference(client: MlflowClient, name: str, version: int, tag: str) -> pd.DataFrame | None:
    run_id = read_tag(client.get_model_version(name, str(version)).tags, tag)
    if run_id is None:
        return None
    path = f"{_FOLDER}/{_FILES[tag]}"
    try:
        return pd.read_parquet(io.BytesIO(download(client, run_id, path)))
    except (MlflowException, OSError):
        if not is_missing(client, run_id, path):
            raise
    warn(
        f"The registered rows of version {version} ({path} in run {run_id}) were deleted, "
        f"{_WITHOUT[tag]}."
    )
    return None


def dataset_input(context: str, origin: str, rows: int, content: bytes | Counts) -> DatasetInput:
    """Rows as an MLflow dataset, known by a digest of their ``content``."""
    data = content if isinstance(content, bytes) else json.dumps(content.to_dict()).encode()
    dataset = Dataset(
        name=f"{context}: {origin}"[:250],
        digest=hashlib.sha256(data).hexdigest()[:16],
        source_type="code",
        source=json.dumps({"tags": {"origin": origin[:2_000]}}),
        profile=json.dumps({"num_rows": rows}),
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", context)])


def _storable(frame: pd.DataFrame) -> pd.DataFrame:
    """Parquet needs text for names. A column that it cannot give back as it was becomes text."""
    frame = frame.rename(columns=str)
    for name in frame.columns:
        if isinstance(frame[name].dtype, pd.SparseDtype):
            frame[name] = np.asarray(frame[name])
        if not _fits_parquet(frame[name]):
            frame[name] = frame[name].astype(object).map(str, na_action="ignore")
    return frame


def _fits_parquet(column: "pd.Series[Any]") -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = column.dtype.categories
        return known.dtype.kind in "iufbM" or known.inferred_type == "string"
    if column.dtype.kind == "c":
        return False
    if column.dtype != object:
        return True
    held = pd.api.types.infer_dtype(column, skipna=True)
    if held == "integer":
        return all(-(2**63) <= value < 2**63 for value in column.dropna())
    return held not in _OBJECTS_AS_TEXT
