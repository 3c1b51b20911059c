"""Giving the base model the same values whether rows come from Python, JSON, CSV or Spark."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing
from conformal_monitor.tracking.flavor import values as read
from conformal_monitor.tracking.flavor.values import Values

Kind = Literal[
    "float32", "float64", "int32", "int64", "bool", "decimal", "text", "category", "interval",
    "datetime", "date", "period", "timedelta", "list", "tensor", "any",
]  # fmt: skip
Gap = Literal["NaN", "None", "NA", "NaT"]

GAPS: dict[Gap, Any] = {"NaN": np.nan, "None": None, "NA": pd.NA, "NaT": pd.NaT}

_NUMBERS = ("float32", "float64", "int32", "int64")


@dataclass(frozen=True)
class Column:
    """One input, as registration saw it.

    Attributes
    ----------
    padded
        It holds text such as "007", which is ruined if read as a number.
    dtype
        Its type in the user's own frame. With None it gets the plainest type of its kind.
    gap
        How the base model wants a missing value among Python objects. Encoders and imputers tell
        None, NaN and NA apart, and each transport has its favourite.
    gaps, blank, spaced, words
        Whether it held missing values, empty text, or text with a space at either end, and which
        words such as "NA" it held as real values. With these a reader settles what its format
        cannot tell apart.
    zone
        The zone of its times, or "naive" if they had none.
    shape
        That of one case, for a tensor.
    """

    name: str | int
    kind: Kind = "any"
    categories: tuple[Label, ...] = ()
    ordered: bool = False
    padded: bool = False
    required: bool = True
    dtype: str | None = None
    gap: Gap = "NaN"
    gaps: bool = False
    blank: bool = False
    spaced: bool = False
    words: tuple[str, ...] = ()
    zone: str | None = None
    shape: tuple[int, ...] = ()

    def fits(self, frame: pd.DataFrame, dtype: Any) -> bool:
        """Whether the frame's column needs no conversion, which would slow a one-row request."""
        if self.kind == "text":
            return self._fits_text(frame, dtype)
        if isinstance(dtype, pd.CategoricalDtype) and self.kind == "category":
            same = tuple(dtype.categories) == self.categories and dtype.ordered == self.ordered
            return same or not self.categories
        if self.kind in (*_NUMBERS, "bool") and self.dtype != "object":
            return bool(dtype == self._number_type)
        return self.kind == "any"

    def convert(self, values: Values) -> Values:
        try:
            return self._converted(values)
        except (TypeError, ValueError, ArithmeticError) as error:
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"Column {self.name!r} cannot be read as {self.kind} ({reason}). Fix its values."
            ) from error

    @cached_property
    def _number_type(self) -> Any:
        return pd.api.types.pandas_dtype(self.dtype or self.kind)

    def _fits_text(self, frame: pd.DataFrame, dtype: Any) -> bool:
        if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
            return self.dtype == "string"
        if isinstance(dtype, pd.StringDtype):
            return self.dtype in (None, "str") and self.gap == "NaN"
        if pd.api.types.is_object_dtype(dtype) and self.dtype in (None, "object"):
            return not pd.isna(frame[self.name].to_numpy()).any()
        return False

    def _converted(self, values: Values) -> Values:
        gap = GAPS[self.gap]
        match self.kind:
            case "float32" | "float64" | "int32" | "int64" | "bool":
                return self._numbers(values)
            case "decimal":
                return read.objects(values, gap, read.decimal)
            case "text":
                return self._text(values)
            case "category":
                return self._categories(values)
            case "interval":
                return read.intervals(values, self.categories, self.ordered)
            case "datetime":
                return self._in_own_unit(read.times(values, self.zone))
            case "date":
                return read.objects(read.times(values, read.NAIVE), gap, pd.Timestamp.date)
            case "period":
                return read.objects(values, None, read.text).astype(self._number_type)
            case "timedelta":
                return self._in_own_unit(read.durations(values))
            case "list":
                return read.objects(values, gap, read.as_list)
            case "tensor":
                return read.objects(values, gap, lambda v: read.as_array(v, self.shape, self.dtype))
        return values

    def _numbers(self, values: Values) -> Values:
        plain = read.truths(values) if self.kind == "bool" else read.numbers(values, self.kind)
        if self.dtype is None or plain.dtype == self._number_type:
            return plain
        exact = plain
        if self.kind.startswith("int") and plain.dtype.kind == "f":
            exact = read.objects(values, None, read.whole)  # a float holds only 53 bits
        if self.dtype == "object":
            return read.objects(exact, GAPS[self.gap], bool if self.kind == "bool" else None)
        # A gap, a fraction or a larger number than the type can hold stays as it came.
        with suppress(TypeError, ValueError, OverflowError):
            cast: Values = exact.astype(self._number_type)
            after, before = (read.numbers(side, "float64") for side in (cast, exact))
            same = np.array_equal(after, before, equal_nan=True)
            if same or self.kind.startswith("float"):
                return cast
        return plain

    def _text(self, values: Values) -> Values:
        is_number = values.dtype.kind in "iufb"
        if is_number and self.padded and values.notna().any():
            raise ValueError("it arrived as numbers, without leading zeros: send it in JSON")
        cells = read.objects(values, GAPS[self.gap], read.text if is_number else None)
        if self.dtype == "string":
            return cells.astype("string")
        return cells.infer_objects() if self.dtype == "str" and cells.notna().any() else cells

    def _categories(self, values: Values) -> Values:
        if not self.categories:
            return values.astype("category")
        if isinstance(self.categories[0], str):
            values = self._text(values)
        elif pd.api.types.infer_dtype(values) == "string":
            is_flag = isinstance(self.categories[0], bool)
            values = read.truths(values) if is_flag else read.objects(values, np.nan, read.whole)
        # Known categories keep their codes; what becomes of new ones is up to the model.
        known = set(self.categories)
        new = [value for value in values.dropna().unique() if value not in known]
        codes = {value: at for at, value in enumerate([*self.categories, *new])}
        kind = pd.CategoricalDtype([*codes], self.ordered)
        found: Any = values.astype(object).map(codes).fillna(-1).astype(np.int64)
        return pd.Series(pd.Categorical.from_codes(found, dtype=kind), index=values.index)

    def _in_own_unit(self, values: Values) -> Values:
        """Code that turns times into numbers gets other numbers in another unit."""
        if self.dtype is None:
            return values
        unit: Any = self.dtype.partition("[")[2].partition(",")[0].rstrip("]")
        return values.dt.as_unit(unit)


def as_frame(data: Any, columns: Sequence[Column] = ()) -> pd.DataFrame:
    """A frame from a frame, an array, a list of cases or of records, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if hasattr(data, "detach"):  # a torch tensor
        data = data.detach().cpu().numpy()
    if isinstance(data, str | bytes) or is_image(data):
        data = [data]
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _column(values) for name, values in data.items()})
        if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
            data = [{name: _scalar(value) for name, value in row.items()} for row in data]
        elif isinstance(data, list | tuple | np.ndarray) and _is_one_column(data, columns):
            return pd.DataFrame({0: np.fromiter(data, dtype=object, count=len(data))})
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"The input is not a table ({error}). Give one row a case.") from error


def stacked(frame: pd.DataFrame) -> NDArray[Any]:
    """The rows as one array. A lone column of arrays gives one with more axes."""
    if frame.shape[1] > 1 or not np.ndim(frame.to_numpy()[0, 0]):
        return frame.to_numpy(copy=True)
    try:
        return np.stack([np.asarray(case) for case in frame.iloc[:, 0]])
    except ValueError as error:
        raise InputError(f"The cases differ in shape ({error}). Bring them to one size.") from error


def is_image(value: Any) -> bool:
    """Whether it is one of Pillow's, which need not be installed."""
    return hasattr(value, "getbands")


def _is_one_column(cases: Any, columns: Sequence[Column]) -> bool:
    """Whether each case is one thing, such as an image, and not a row of features."""
    if not len(cases):
        return False
    if is_image(cases[0]) or np.ndim(cases[0]) > 1:
        return True
    return len(columns) == 1 and columns[0].kind in ("tensor", "list") and np.ndim(cases[0]) == 1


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


def _column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return list(values) if values.ndim else [values.item()]
    if isinstance(values, list) or (isinstance(values, np.ndarray) and values.dtype == object):
        return [_scalar(value) for value in values]  # MLflow's server wraps each in an array
    return [values] if values is None or np.isscalar(values) else values


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value
