"""What a base model takes, from its signature, example rows and its own record."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mlflow.types import ColSpec, DataType, Schema, TensorSpec

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor.columns import Column, Kind, are_positions, as_frame, select
from conformal_monitor.tracking.flavor.folder import Form, Scores
from conformal_monitor.tracking.flavor.scoring import Scoring
from conformal_monitor.tracking.packaging.describing import describe
from conformal_monitor.tracking.packaging.probing import with_fitting_columns
from conformal_monitor.tracking.packaging.staging import StagedBase

_KINDS: dict[DataType, Kind] = {
    DataType.float: "float32",
    DataType.double: "float64",
    DataType.integer: "int32",
    DataType.long: "int64",
    DataType.boolean: "bool",
    DataType.string: "text",
    DataType.datetime: "datetime",
}


def declared_inputs(base: StagedBase) -> Schema | None:
    return None if base.signature is None else base.signature.inputs


def input_names(base: StagedBase) -> list[str] | None:
    """The columns that the model needs, if it or its signature names them."""
    schema = declared_inputs(base)
    if base.inherited is not None and base.inherited.columns is not None:
        names = [column.name for column in base.inherited.columns]
    elif schema is not None and schema.has_input_names():
        names = schema.required_input_names()
    else:
        return base.classifier.names
    return None if are_positions(names) else [str(name) for name in names]


def input_columns(base: StagedBase, example: Any) -> tuple[Column, ...] | None:
    """None if requests are to reach the base model untouched."""
    if base.inherited is not None:
        return base.inherited.columns
    schema, classifier = declared_inputs(base), base.classifier
    table = _table_tensor(schema)
    if schema is not None and schema.is_tensor_spec() and table is None:
        return _tensor_column(schema, example)
    frame = None if example is None else as_frame(example)
    if frame is not None and classifier.pipeline is not None:
        names = classifier.pipeline.inputs_among(frame.columns.tolist())
        if not classifier.pipeline.takes_text:
            return (Column(names[0]),)  # an image may come in any form, whatever it had here
        return tuple(replace(describe(name, frame[name]), kind="text") for name in names)
    if frame is not None and table is not None and _holds_arrays(frame):
        return _tensor_column(Schema([table]), frame)
    if schema is not None and schema.has_input_names():
        columns = [_declared(spec, frame) for spec in schema.inputs if isinstance(spec, ColSpec)]
    elif frame is not None:
        frame = _model_columns(base, frame)
        columns = [describe(name, frame[name]) for name in frame.columns]
    elif classifier.names or classifier.width:
        columns = [Column(name) for name in classifier.names or range(classifier.width or 0)]
    else:
        return None
    if table is not None and table.type in (np.float32, np.float64):
        kind: Kind = "float32" if table.type == np.float32 else "float64"
        columns = [Column(column.name, kind) for column in columns]
    if classifier.names and set(classifier.names) <= {column.name for column in columns}:
        by_name = {column.name: column for column in columns}
        columns = [by_name[name] for name in classifier.names]
    for position in classifier.categorical():
        columns[position] = _as_category(columns[position], classifier.knows_only_codes)
    return tuple(columns)


def form_of(given: Any) -> Form:
    """How the user holds a batch, and so how a function of theirs expects one."""
    if isinstance(given, pd.Series):
        return "series"
    if isinstance(given, np.ndarray) or hasattr(given, "detach"):
        return "vector" if given.ndim == 1 else "array"
    if isinstance(given, list | tuple) and given and not isinstance(given[0], Mapping):
        return "list" if as_frame(given).shape[1] == 1 else "array"
    return "frame"


def make_scoring(
    base: StagedBase, scores: Scores, example: Any, form: Form, own_frame: bool
) -> Scoring:
    """``form`` is that of the user's own rows; ``own_frame`` says that no file came between."""
    columns, schema = input_columns(base, example), declared_inputs(base)
    if base.inherited is not None or columns is None:
        return Scoring(base.classifier, scores, columns)
    is_tensor = [column.kind for column in columns] == ["tensor"]
    if schema is not None:
        form = "array" if is_tensor and schema.is_tensor_spec() else "frame"
    elif not base.classifier.generic:
        form = "array" if is_tensor and form != "frame" else "frame"
    scoring = Scoring(base.classifier, replace(scores, takes=form), columns)
    if example is None:
        return scoring
    return with_fitting_columns(scoring, as_frame(example, columns), own_frame)


def _tensor_column(schema: Schema, example: Any) -> tuple[Column, ...] | None:
    """One tensor is a column with an array for each case. MLflow sorts out any other shape."""
    spec = schema.inputs[0]
    if example is None or schema.has_input_names() or not isinstance(spec, TensorSpec):
        return None
    if not _holds_arrays(frame := as_frame(example)):
        return None
    name = frame.columns[0] if isinstance(frame.columns[0], str) else 0
    return (Column(name, "tensor", dtype=spec.type.name, shape=tuple(spec.shape[1:])),)


def _holds_arrays(frame: pd.DataFrame) -> bool:
    return frame.shape[1] == 1 and len(frame) > 0 and np.ndim(frame.to_numpy()[0, 0]) > 0


def _table_tensor(schema: Schema | None) -> TensorSpec | None:
    """The one unnamed tensor of rows and columns, if that is all that the model takes."""
    if schema is None or len(schema.inputs) > 1 or schema.has_input_names():
        return None
    spec = schema.inputs[0]
    return spec if isinstance(spec, TensorSpec) and len(spec.shape) == 2 else None


def _declared(spec: ColSpec, example: pd.DataFrame | None) -> Column:
    """The signature decides the type. It knows no categories, gaps or zones; the example does."""
    name: Any = spec.name
    kind = _KINDS.get(spec.type, "any") if isinstance(spec.type, DataType) else "any"
    if example is None or name not in example.columns:
        return Column(name, kind, required=spec.required)
    seen = replace(describe(name, example[name]), required=spec.required)
    if seen.kind == "category" or (kind == "any" and seen.kind != "tensor"):
        return seen
    if seen.kind == kind:
        return replace(seen, dtype=None)
    return Column(name, kind, required=spec.required, gaps=seen.gaps)


def _as_category(column: Column, by_code: bool) -> Column:
    if not by_code:
        return replace(column, kind="category", dtype=None, gap="NaN")
    # Codes made afresh for each request would mean something else each time.
    if column.kind == "text":
        raise InputError(
            f"The base model knows the categories of {column.name!r} only by their codes, and "
            "these rows hold plain text. Give a pandas frame in which that column has the "
            "category type that it was trained with, or train it with XGBoost 3.1 or later."
        )
    return column


def _model_columns(base: StagedBase, frame: pd.DataFrame) -> pd.DataFrame:
    schema, names, width = declared_inputs(base), base.classifier.names, base.classifier.width
    if names:
        # The example's spelling wins, since requests will have it.
        spelled = {str(name).replace(" ", "_"): name for name in frame.columns}
        return select(frame, [n if n in frame.columns else spelled.get(n, n) for n in names])
    if width is None and schema is not None:
        table = _table_tensor(schema)
        width = len(schema.inputs) if table is None else table.shape[1]
    if width not in (None, -1, frame.shape[1]):
        raise InputError(
            f"The base model takes {width} unnamed columns, but the data has {frame.shape[1]} "
            f"features ({listing(frame.columns)}). Keep just the model's columns, in its order."
        )
    return frame
