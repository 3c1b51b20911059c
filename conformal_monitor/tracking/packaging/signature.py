"""The signature that a model declares.

MLflow checks a request against the input types before the model sees it. No type admits a pandas
category, nor both ``int64`` and a gap. So where the base model declares no inputs and types would
turn away rows that it can score, the inputs stay undeclared and the model checks them itself.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, DataType, ParamSchema, ParamSpec, Schema, TensorSpec
from mlflow.types.schema import AnyType, Array

from conformal_monitor.core.errors import ConformalMonitorWarning, InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.core.policy import Policy
from conformal_monitor.core.rule import Rule
from conformal_monitor.tracking.flavor.columns import Column, are_positions, as_frame, conform
from conformal_monitor.tracking.flavor.folder import LogOptions, Serving
from conformal_monitor.tracking.flavor.values import NAIVE
from conformal_monitor.tracking.packaging.describing import describe
from conformal_monitor.tracking.packaging.inputs import declared_inputs
from conformal_monitor.tracking.packaging.staging import StagedBase

# Narrow types are declared wide and narrowed by the model: MLflow never converts downwards.
_TYPES = {
    "float32": DataType.double,
    "float64": DataType.double,
    "int32": DataType.long,
    "int64": DataType.long,
    "bool": DataType.boolean,
    "text": DataType.string,
    "datetime": DataType.datetime,
}
_ANY = AnyType()  # type: ignore[no-untyped-call]
_WIDER = {DataType.float: DataType.double, DataType.integer: DataType.long}
_LABEL_TYPES = {bool: DataType.boolean, int: DataType.long, float: DataType.double}


def make_signature(
    rule: Rule, serving: Serving, base: StagedBase | None, example: Any, typed: bool
) -> ModelSignature:
    if base is not None:
        inputs = _base_inputs(base, serving, example, typed)
    else:
        inputs = Schema(_score_columns(rule)) if typed else None
    if inputs is not None and inputs.has_input_names() and not inputs.is_tensor_spec():
        inputs = Schema([*inputs.inputs, *_log_inputs(serving.log, inputs.input_names(), example)])
    elif inputs is not None and serving.log.columns:
        raise InputError(
            "The base model's signature has no column names, so a request cannot carry "
            "log_columns. Leave them out, or log the base model with a signature of named columns."
        )
    policy = ParamSpec("policy", DataType.string, serving.policy.name)
    return ModelSignature(inputs, _outputs(rule, serving), ParamSchema([policy]))


def _outputs(rule: Rule, serving: Serving) -> Schema:
    label = _LABEL_TYPES.get(type(rule.classes[0]), DataType.string)
    columns = [
        ColSpec(Array(label), "prediction_set"),
        ColSpec(DataType.string, "outcome"),
        ColSpec(label, "prediction"),
        *_score_columns(rule),
        ColSpec(DataType.string, "rule_id"),
    ]
    if serving.policy != Policy():
        columns.append(ColSpec(Array(label), "policy_set"))
    if serving.log.folder:
        columns.append(ColSpec(DataType.string, serving.log.id, required=False))
    return Schema(columns)


def _score_columns(rule: Rule) -> list[Any]:
    prefix = "score" if rule.own_scores else "proba"
    return [ColSpec(DataType.double, f"{prefix}_{label}") for label in rule.classes]


def _base_inputs(base: StagedBase, serving: Serving, example: Any, typed: bool) -> Schema | None:
    if (declared := declared_inputs(base)) is not None:
        zoned = {column.name for column in serving.columns or () if _has_zone(column)}
        return Schema([_widened(spec, spec.name in zoned) for spec in declared.inputs])
    columns = serving.columns
    if columns is None or example is None:
        if typed:
            raise InputError("typed_inputs needs rows to take the types from. Give input_example.")
        _warn("the base model has none. Give input_example to declare them.")
        return None
    frame = as_frame(example, columns)
    is_tensor = [column.kind for column in columns] == ["tensor"]
    if not typed and (is_tensor or _is_one_thing(base, serving)):
        return None  # no one type admits a list, an array and a frame with an id
    if is_tensor and not serving.log.folder:
        return Schema([TensorSpec(np.dtype(columns[0].dtype), (-1, *columns[0].shape))])
    if not typed and (untypable := list(_untypable(base, columns, frame))):
        _warn(
            f"MLflow's types would refuse gaps, categories or zones in {listing(untypable, 4)}, "
            "which the base model accepts. The model checks its inputs itself, so nothing needs "
            "doing. If your registry insists on declared inputs, use typed_inputs."
        )
        return None
    # A model fitted on an array must still take one, and MLflow refuses it for named columns.
    names = [column.name for column in columns]
    on_arrays = base.classifier.names is None and not base.classifier.generic
    on_arrays &= base.classifier.pipeline is None
    unnamed = are_positions(names) or (on_arrays and not serving.log.folder)
    return Schema([ColSpec(_type(c), None if unnamed else str(c.name)) for c in columns])


def _is_one_thing(base: StagedBase, serving: Serving) -> bool:
    """Whether a case is a text or an image, rather than a row of features."""
    takes = None if serving.scores is None else serving.scores.takes
    return base.classifier.pipeline is not None or takes in ("vector", "list", "series")


def _has_zone(column: Column) -> bool:
    """MLflow's own type for times refuses a zone, or drops it."""
    return column.zone not in (None, NAIVE)


def _widened(spec: ColSpec | TensorSpec, zoned: bool) -> ColSpec | TensorSpec:
    if zoned:
        return ColSpec(_ANY, spec.name, spec.required)
    if isinstance(spec.type, DataType) and spec.type in _WIDER:
        return ColSpec(_WIDER[spec.type], spec.name, spec.required)
    return spec


def _type(column: Column) -> Any:
    if column.kind == "category":
        return _LABEL_TYPES.get(type(next(iter(column.categories), "")), DataType.string)
    return _TYPES[column.kind] if _has_type(column) else _ANY


def _has_type(column: Column) -> bool:
    return column.kind in _TYPES and not _has_zone(column) and column.dtype != "uint64"


def _untypable(base: StagedBase, columns: Sequence[Column], frame: pd.DataFrame) -> Iterator[Any]:
    row = conform(frame.head(1), columns)
    for column in columns:
        given = frame[column.name].dtype if column.name in frame.columns else None
        nullable = given is not None and given.kind in "iubM" and not isinstance(given, np.dtype)
        nullable |= column.gaps and column.kind in ("int64", "bool")
        if nullable or not _has_type(column) or _takes_gap(base, column, row):
            yield column.name


def _takes_gap(base: StagedBase, column: Column, row: pd.DataFrame) -> bool:
    if column.kind != "int64" or base.classifier.generic:
        return False
    probe = row.copy()
    probe[column.name] = np.nan
    try:
        base.classifier(probe)
    except InputError:
        return False
    return True


def _log_inputs(log: LogOptions, declared: Sequence[Any], example: Any) -> Iterator[ColSpec]:
    """Optional columns for the log, since MLflow drops whatever is not declared."""
    frame = example if isinstance(example, pd.DataFrame) else pd.DataFrame()
    asked = log.folder or log != LogOptions()
    for name in dict.fromkeys([log.id, *log.columns] if asked else []):
        if name not in declared:
            known = describe(name, frame[name]) if name in frame.columns else Column(name, "text")
            yield ColSpec(_type(known), name, required=False)


def _warn(reason: str) -> None:
    message = f"The signature declares no inputs, because {reason}"
    warnings.warn(message, ConformalMonitorWarning, stacklevel=2)
