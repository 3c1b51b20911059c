"""Giving the base model the same values whether rows come from Python, JSON, CSV or Spark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing

Kind = Literal[
    "float32", "float64", "int32", "int64", "bool", "text", "category", "datetime", "any"
]

_NUMBERS = ("float32", "float64", "int32", "int64")
_TRUTHS = {True: True, False: False, "true": True, "false": False, "True": True, "False": False}


@dataclass(frozen=True)
class Column:
    """One input. ``padded`` marks text such as "007", which is ruined if read as a number."""

    name: str | int
    kind: Kind = "any"
    categories: tuple[Label, ...] = ()
    ordered: bool = False
    padded: bool = False
    required: bool = True

    def fits(self, frame: pd.DataFrame, dtype: Any) -> bool:
        """Whether the frame's column needs no conversion, which would slow a one-row request."""
        if self.kind == "text" and isinstance(dtype, pd.StringDtype):
            return dtype.na_value is not pd.NA
        if self.kind == "text" and pd.api.types.is_object_dtype(dtype):
            return not pd.isna(frame[self.name].to_numpy()).any()
        if isinstance(dtype, pd.CategoricalDtype) and self.kind == "category":
            same = tuple(dtype.categories) == self.categories and dtype.ordered == self.ordered
            return same or not self.categories
        if isinstance(dtype, np.dtype) and self.kind in (*_NUMBERS, "bool"):
            return bool(dtype == self.kind)
        return self.kind == "any"

    def convert(self, values: "pd.Series[Any]") -> "pd.Series[Any]":
        try:
            if self.kind in _NUMBERS:
                return _numbers(values, self.kind)
            if self.kind == "bool":
                return _truths(values)
            if self.kind == "text":
                return self._text(values)
            if self.kind == "category":
                return self._categories(values)
            return _times(values) if self.kind == "datetime" else values
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Column {self.name!r} cannot be read as {self.kind} ({error}). Mend its values."
            ) from error

    def _text(self, values: "pd.Series[Any]") -> "pd.Series[Any]":
        if values.dtype.kind in "iufb":
            if self.padded and values.notna().any():
                raise ValueError("it arrived as numbers, without leading zeros: send it in JSON")
            values = values.astype(object).map(_as_text, na_action="ignore")
        # Encoders and imputers tell None, NaN and NA apart, and each transport has its favourite.
        plain = values.to_numpy(dtype=object, na_value=np.nan)
        return pd.Series(plain, index=values.index, dtype=object)

    def _categories(self, values: "pd.Series[Any]") -> "pd.Series[Any]":
        if not self.categories:
            return values.astype("category")
        values = self._text(values) if isinstance(self.categories[0], str) else values
        # Known categories keep their codes; what becomes of new ones is up to the model.
        known = set(self.categories)
        new = [value for value in values.dropna().unique() if value not in known]
        kind = pd.CategoricalDtype([*self.categories, *new], self.ordered)
        return values.astype(object).astype(kind)


def as_frame(data: Any) -> pd.DataFrame:
    """A frame from a frame, an array, a list of records or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _column(values) for name, values in data.items()})
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            data = [{name: _scalar(value) for name, value in row.items()} for row in data]
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The input is not a table ({error}). Give one row a case.") from error


def conform(frame: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """The model's columns, in its order and its types."""
    if frame.columns.tolist() != [column.name for column in columns]:
        columns = [c for c in columns if c.required or c.name in frame.columns]
        frame = select(frame, [column.name for column in columns])
    converted = {
        column.name: column.convert(frame[column.name])
        for column, dtype in zip(columns, frame.dtypes.tolist(), strict=True)
        if not column.fits(frame, dtype)
    }
    if not converted:
        return frame
    frame = frame.copy(deep=False)
    for name, values in converted.items():
        frame[name] = values
    return frame


def select(frame: pd.DataFrame, names: Sequence[str | int]) -> pd.DataFrame:
    """Columns by name; by position only if the request or the model has no names."""
    given = frame.columns.tolist()
    # LightGBM reports a name's spaces as underscores.
    known = {str(name).replace(" ", "_"): name for name in given} | {str(n): n for n in given}
    missing = [name for name in names if str(name) not in known]
    if not missing:
        chosen = frame[[known[str(name)] for name in names]]
        if chosen.shape[1] > len(names):
            raise InputError("The input has two columns of the same name. Keep one of them.")
        return chosen.set_axis(list(names), axis=1)
    if are_positions(given) or are_positions(names):
        if len(given) == len(names):
            return frame.set_axis(list(names), axis=1)
        raise InputError(
            f"The model takes {len(names)} columns, but the input has {len(given)} "
            f"({listing(given)}). Give just the model's columns, in its order."
        )
    raise InputError(
        f"The model needs the column {listing(missing)}, but the input has only "
        f"{listing(given)}. Add it, or correct its name."
    )


def are_positions(names: Sequence[object]) -> bool:
    return all(str(name) == str(position) for position, name in enumerate(names))


def _numbers(values: "pd.Series[Any]", kind: str) -> "pd.Series[Any]":
    numbers = pd.to_numeric(values.astype(object) if values.dtype.kind == "O" else values)
    if kind.startswith("float"):
        return numbers.astype(np.dtype(kind))
    limit = np.iinfo(kind).max
    if numbers.hasnans or ((numbers % 1 != 0) | (numbers.abs() > limit)).any():
        return numbers.astype(np.float64)
    return numbers.astype(np.dtype(kind))


def _truths(values: "pd.Series[Any]") -> "pd.Series[Any]":
    truths = values.astype(object).map(lambda value: _TRUTHS.get(value, np.nan), na_action="ignore")
    if truths.isna().sum() > values.isna().sum():
        raise ValueError("it holds more than true and false")
    return pd.to_numeric(truths).astype(np.float64) if truths.hasnans else truths.astype(bool)


def _times(values: "pd.Series[Any]") -> "pd.Series[Any]":
    return values if values.dtype.kind == "M" else pd.to_datetime(values, format="ISO8601")


def _as_text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return list(values) if values.ndim else [values.item()]
    if isinstance(values, list) or (isinstance(values, np.ndarray) and values.dtype == object):
        return [_scalar(value) for value in values]  # MLflow's server wraps each in an array
    return [values] if values is None or np.isscalar(values) else values


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value
