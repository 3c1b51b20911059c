"""What registration records of a column, so that every route can give it back as it was."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import plain_label
from conformal_monitor.tracking.flavor.columns import GAPS, Column, Gap, Kind
from conformal_monitor.tracking.flavor.values import NAIVE, Values

_PADDED = re.compile(r"[+-]?0\d+|\+\d+|[+-]?\d+\.\d*0")
_WORDS_FOR_GAPS = {"#n/a", "<na>", "\\n", "n/a", "na", "nan", "nat", "none", "null", "-", "?"}
_KINDS: dict[str, Kind] = {
    "string": "text",
    "floating": "float64",
    "mixed-integer-float": "float64",
    "integer": "int64",
    "boolean": "bool",
    "decimal": "decimal",
    "datetime64": "datetime",
    "date": "date",
    "period": "period",
    "timedelta64": "timedelta",
}


def describe(name: Any, values: Values) -> Column:
    column = Column(name if isinstance(name, str) else int(name), gaps=bool(values.hasnans))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _categories(column, values.dtype)
    present = values.dropna()
    kind = _KINDS.get(pd.api.types.infer_dtype(present), "any")
    column = replace(column, kind=kind, dtype=_type_name(values.dtype), gap=_commonest_gap(values))
    if kind == "text":
        return _with_spellings(column, present.unique())
    if kind == "datetime":
        if values.dtype.kind != "M":
            return replace(column, kind="any")
        return replace(column, zone=_zone_name(name, values.dt.tz))
    if kind == "period":
        return replace(column, dtype=str(pd.array(present.to_numpy()).dtype))
    if kind == "timedelta" and values.dtype.kind != "m":
        return replace(column, dtype=None)
    if str(values.dtype).lower() == "float32":
        return replace(column, kind="float32")
    return _containers(column, present) if kind == "any" and len(present) else column


def gap_spellings(values: Values) -> list[Gap]:
    """How the missing values among Python objects are spelled, the commonest first."""
    if not pd.api.types.is_object_dtype(values.dtype):
        return []
    spelled = {id(cell): name for name, cell in GAPS.items()}
    names = [spelled.get(id(cell), "NaN") for cell in values[values.isna()]]
    return sorted(set(names), key=lambda name: (-names.count(name), name))


def _commonest_gap(values: Values) -> Gap:
    return next(iter(gap_spellings(values)), "NaN")


def _categories(column: Column, dtype: pd.CategoricalDtype) -> Column:
    known, ordered = dtype.categories, bool(dtype.ordered)
    if isinstance(known, pd.IntervalIndex) and known.left.dtype.kind in "iuf":
        return replace(column, kind="interval", categories=tuple(map(str, known)), ordered=ordered)
    if known.dtype.kind not in "iufb" and known.inferred_type != "string":
        return column
    labels = tuple(map(plain_label, known))
    return _with_spellings(
        replace(column, kind="category", categories=labels, ordered=ordered), known
    )


def _with_spellings(column: Column, distinct: Any) -> Column:
    texts = [value for value in distinct if isinstance(value, str)]
    return replace(
        column,
        padded=any(_PADDED.fullmatch(text) for text in texts[:10_000]),
        blank="" in texts,
        spaced=any(text != text.strip() for text in texts),
        words=tuple(sorted(text for text in texts if text.lower() in _WORDS_FOR_GAPS)),
    )


def _containers(column: Column, present: Values) -> Column:
    if all(isinstance(cell, list) for cell in present):
        return replace(column, kind="list")
    forms = {(cell.shape, cell.dtype) if isinstance(cell, np.ndarray) else None for cell in present}
    if len(forms) == 1 and (form := forms.pop()) is not None and form[1].kind in "iufb":
        return replace(column, kind="tensor", shape=form[0], dtype=form[1].name)
    return column


def _type_name(dtype: Any) -> str | None:
    """None for a type that a server could not make again from its name, with pandas alone."""
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "M":
        return None if isinstance(dtype, pd.ArrowDtype) else str(dtype)
    with suppress(TypeError):
        if not isinstance(dtype, pd.ArrowDtype) and pd.api.types.pandas_dtype(str(dtype)) == dtype:
            return str(dtype)
    return None


def _zone_name(column: Any, zone: Any) -> str:
    if zone is None:
        return NAIVE
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    # The first is the name in zoneinfo and pytz, the second in dateutil.
    for name in (str(zone), getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]):
        with suppress(KeyError, ValueError, IndexError):
            return str(pd.Timestamp(0, tz=name).tz)
    raise InputError(
        f"The zone of column {column!r}, {zone}, has no name that a server would know. "
        "Convert it to one such as 'Europe/Paris' with .dt.tz_convert."
    )
