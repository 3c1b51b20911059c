"""Reading a column's values back from whatever JSON, CSV, a database or Spark made of them."""

import ast
import json
import math
import sys
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Values: TypeAlias = "pd.Series[Any]"

NAIVE = "naive"

_TRUTHS = {True: True, False: False} | {
    spell(str(truth)): truth for truth in (True, False) for spell in (str, str.lower, str.upper)
}


def objects(values: Values, gap: Any, read: Callable[[Any], Any] | None = None) -> Values:
    """Python objects, with every gap spelled as ``gap``."""
    cells = values.to_numpy(dtype=object, copy=True)
    missing = pd.isna(cells)
    if read is not None:
        for at in np.flatnonzero(~missing):
            cells[at] = read(cells[at])
    cells[missing] = gap
    return pd.Series(cells, index=values.index, dtype=object)


def numbers(values: Values, kind: str) -> Values:
    """Whole numbers become floats if they hold a gap, a fraction or too large a value."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = pd.Series(np.asarray(values), index=values.index)
    if kind.startswith("float"):
        # Python's own parser is exact, where that of pandas can miss the last digit.
        exact = objects(values, np.nan) if values.dtype.kind == "O" else pd.to_numeric(values)
        return exact.astype(np.dtype(kind))
    found = pd.to_numeric(values.astype(object) if values.dtype.kind == "O" else values)
    limit = np.iinfo(kind).max
    if found.hasnans or ((found % 1 != 0) | (found.abs() > limit)).any():
        return found.astype(np.float64)
    return found.astype(np.dtype(kind))


def whole(value: Any) -> int | float:
    """Exact at any size."""
    if isinstance(value, str):
        value = decimal(value)
    return int(value) if math.isfinite(value) and int(value) == value else float(value)


def decimal(value: Any) -> Decimal:
    try:
        return Decimal(str(value))
    except InvalidOperation:
        raise ValueError(f"{value!r} is not a number") from None


def truths(values: Values) -> Values:
    found = values.astype(object).map(lambda value: _TRUTHS.get(value, np.nan), na_action="ignore")
    if found.isna().sum() > values.isna().sum():
        raise ValueError("it holds more than true and false")
    return pd.to_numeric(found).astype(np.float64) if found.hasnans else found.astype(bool)


def text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def times(values: Values, zone: str | None) -> Values:
    """Times in ``zone``. For ``NAIVE`` they keep the clock that they were written with."""
    if values.dtype.kind in "iuf" and values.notna().any():
        raise ValueError("it arrived as numbers, of an unknown unit: send ISO 8601 text")
    if values.dtype.kind != "M":
        values = _parsed_times(values, zone)
    if zone is None or (zone == NAIVE and values.dt.tz is None):
        return values
    if zone == NAIVE:
        return values.dt.tz_localize(None)
    if values.dt.tz is None:
        values = _localized(values, _spark_zone() or zone)
    return values.dt.tz_convert(zone)


def durations(values: Values) -> Values:
    if values.dtype.kind in "iuf" and values.notna().any():
        raise ValueError("it arrived as numbers, of an unknown unit: send ISO 8601 text")
    return pd.to_timedelta(objects(values, None) if values.dtype.kind != "m" else values)


def intervals(values: Values, names: Sequence[Any], ordered: bool) -> Values:
    """The bins of ``pd.cut``, from their text such as ``(0, 10]``."""
    bins = {str(name): _interval(str(name)) for name in names}
    cells = objects(values, np.nan, lambda value: bins.get(str(value)) or _interval(str(value)))
    if unknown := set(cells.dropna()) - set(bins.values()):
        raise ValueError(f"{unknown.pop()} is none of its bins")
    return cells.astype(pd.CategoricalDtype(pd.Index([*bins.values()]), ordered))


def as_list(value: Any) -> Any:
    if isinstance(value, str):
        return _literal(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return [as_list(item) if isinstance(item, np.ndarray) else item for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def as_array(value: Any, shape: Sequence[int], dtype: str | None) -> NDArray[Any]:
    """One case's array. A flat one is folded, as tables hold arrays that way."""
    is_plain = isinstance(value, np.ndarray) and value.dtype != object
    given = np.asarray(value if is_plain else as_list(value))
    array = given if dtype is None else given.astype(dtype, copy=False)
    if array.dtype.kind != "f" and array is not given and (array != given).any():
        raise ValueError(f"its values are not of type {dtype}, as they were at registration")
    if array.ndim == 1 and len(shape) > 1:
        return array.reshape(shape)
    # Other sizes may be fine, as for a convolutional network. Other axes are not.
    if array.ndim != len(shape):
        raise ValueError(f"a case has shape {array.shape}, but had {tuple(shape)} at registration")
    return array


def _literal(value: str) -> Any:
    try:
        return json.loads(value)
    except ValueError:
        try:
            return ast.literal_eval(value)
        except SyntaxError:
            raise ValueError(f"{value[:40]!r} is not a list: send it as a JSON array") from None


def _interval(name: str) -> "pd.Interval[Any]":
    ends = [int(end) if end.lstrip(" -").isdigit() else float(end) for end in name[1:-1].split(",")]
    closed: Any = {"(]": "right", "[)": "left", "[]": "both"}.get(name[0] + name[-1], "neither")
    left, right = ends
    return pd.Interval(left, right, closed)


def _parsed_times(values: Values, zone: str | None) -> Values:
    values = objects(values, None)
    try:
        parsed = pd.to_datetime(values, format="ISO8601")
    except ValueError:
        # Offsets differ on the two sides of a clock change. A bad spelling fails again here.
        pd.to_datetime(values, format="ISO8601", utc=True)
    else:
        if parsed.dtype.kind == "M":
            return parsed

    def read(value: Any) -> Any:
        moment = pd.Timestamp(value)
        if zone == NAIVE:
            return moment.tz_localize(None)
        if moment.tz is None and zone is None:
            raise ValueError("only some of its times have an offset")
        return moment.tz_localize(zone) if moment.tz is None else moment

    return pd.to_datetime(objects(values, None, read), utc=zone != NAIVE)


def _localized(values: Values, zone: Any) -> Values:
    found: Values = values.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := found.isna() & values.notna()).any():
        raise ValueError(
            f"{values[unclear].iloc[0]} has no offset, and falls in a clock change of {zone}: "
            "send times with their offsets"
        )
    return found


def _spark_zone() -> Any:
    """Spark hands its workers times without a zone, on the clock of its session."""
    spark = sys.modules.get("pyspark")
    task = None if spark is None else spark.TaskContext.get()
    if task is None:
        return None
    return task.getLocalProperty("spark.sql.session.timeZone") or "tzlocal()"
