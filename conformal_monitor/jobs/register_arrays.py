"""``register(name, model, X, label=y)``: features and labels that come apart, made one table."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import resolve_classes
from conformal_monitor.tracking.flavor.columns import are_positions, as_frame
from conformal_monitor.tracking.flavor.neural import as_numpy


def holds_labels(label: Any) -> bool:
    """Whether ``label`` is the labels themselves, and not the name of their column."""
    return hasattr(label, "__len__") and not isinstance(label, str | bytes)


def as_tables(
    data: Any, audit_data: Any, options: Mapping[str, Any], has_model: bool
) -> tuple[pd.DataFrame, pd.DataFrame | None, dict[str, Any]]:
    """The rows, the audit rows, and options that name their columns."""
    if audit_data is not None and not (isinstance(audit_data, tuple) and len(audit_data) == 2):
        raise InputError("With labels as an array, give audit_data as a pair (X, y).")
    options = dict(options)
    features, labels = _features(data), _labels(options["label"])
    named = labels.name if isinstance(labels.name, str) else "label"
    if named in features.columns and features[named].tolist() != labels.tolist():
        named += " (true)"
    options["label"] = named
    names = None
    if not has_model and are_positions(features.columns.tolist()):
        classes = resolve_classes(labels.dropna(), options.get("classes"))
        if features.shape[1] == 1:
            names, options["probability"] = ["probability"], "probability"
        elif features.shape[1] == len(classes):
            names = [f"proba_{label}" for label in classes]

    def table(features: pd.DataFrame, labels: "pd.Series[Any]") -> pd.DataFrame:
        _check_alignment(features, labels)
        features = features if names is None else features.set_axis(names, axis=1)
        return features.assign(**{named: labels.array})

    held_out = audit_data and table(_features(audit_data[0]), _labels(audit_data[1]))
    return table(features, labels), held_out, options


def _features(data: Any) -> pd.DataFrame:
    if data is None or isinstance(data, str | os.PathLike):
        raise InputError(
            "Labels as an array need features in memory: a frame, an array or a list. "
            "For a file or a database, give the name of its label column."
        )
    if hasattr(data, "tocsr"):
        raise InputError(
            "A sparse matrix cannot be served or logged. Put the step that makes it in a Pipeline "
            "with the classifier, and give that step's input."
        )
    return as_frame(data)


def _labels(given: Any) -> "pd.Series[Any]":
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        return given
    labels = np.array(given, dtype=object) if isinstance(given, list | tuple) else as_numpy(given)
    if labels.ndim != 1 and labels.shape[1:] != (1,):
        raise InputError(
            f"The labels have shape {labels.shape}, but must be one class for each row. "
            "If they are one-hot, give their argmax(axis=1)."
        )
    return pd.Series(labels.reshape(-1)).infer_objects()


def _check_alignment(features: pd.DataFrame, labels: "pd.Series[Any]") -> None:
    if len(features) != len(labels):
        raise InputError(
            f"There are {len(features):,} rows but {len(labels):,} labels. Give one label a row."
        )
    # An index that was never set says nothing about the order.
    if isinstance(features.index, pd.RangeIndex) or isinstance(labels.index, pd.RangeIndex):
        return
    if not features.index.equals(labels.index) and set(features.index) == set(labels.index):
        raise InputError(
            "The rows and the labels have the same index in different orders. "
            "Give label=y.loc[X.index], or y.to_numpy() if they do match by position."
        )
