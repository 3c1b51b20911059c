"""Turning users' probabilities, scores and labels into checked arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError

Label = bool | int | float | str
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
T = TypeVar("T")

UNLABELLED = -1
MOST_CLASSES = 1_000

# How far outside 0 to 1 single precision can leave a probability, which then counts as 0 or 1.
OVERSHOOT = 1e-5

_MOST_OFF = 0.1
_PRINTING_ERROR = 2.0**-49
# A model's own arithmetic moves this far with the batch size and the parsing of its inputs.
_DOUBLE_TOLERANCE = 2.0**-40
_SINGLE_TOLERANCE = 2.0**-22


def sum_tolerance(n_classes: int) -> float:
    """How far a row's probabilities may sum from 1: room for logs rounded to two decimals."""
    return min(_MOST_OFF, 0.00501 * n_classes)


def add_up(probabilities: Floats) -> Bools:
    """Whether each row sums to 1, but for rounding."""
    n_classes = probabilities.shape[1]
    sums = probabilities @ np.ones(n_classes)
    near = np.abs(sums - 1) <= sum_tolerance(n_classes)
    if sum_tolerance(n_classes) == _MOST_OFF:
        # Among many classes most probabilities round to 0, and much of the sum is lost with them.
        doubtful = np.flatnonzero(~near & (sums > 0))
        for steps in (100, 1_000):
            scaled = probabilities[doubtful] * steps
            is_rounded = (np.abs(scaled - scaled.round()) < 1e-3).all(axis=1)
            room = 0.5 * np.where(sums[doubtful] < 1, n_classes, (scaled > 0).sum(axis=1)) / steps
            near[doubtful] |= is_rounded & (np.abs(sums[doubtful] - 1) <= room)
    return near


def plain_label(value: object) -> Label:
    plain = value.item() if isinstance(value, np.generic) else value
    if not isinstance(plain, Label) or (isinstance(plain, float) and not math.isfinite(plain)):
        raise InputError(f"{plain!r} cannot be a class. Use integers, booleans or text as labels.")
    return plain


def resolve_classes(y: Any, classes: Iterable[Any] | None) -> tuple[Label, ...]:
    """The given classes, else the sorted labels."""
    if classes is None:
        found = [plain_label(label) for label in _factorize(y)[1]]
        if len({isinstance(label, str) for label in found}) > 1:
            raise InputError(
                f"The labels mix text and numbers ({listing(found)}). Convert them to one type."
            )
        resolved = tuple(sorted(found))
    else:
        resolved = tuple(plain_label(label) for label in classes)
    if len(resolved) < 2:
        raise InputError(
            "Calibration needs rows of at least two classes, but the labels are "
            f"[{listing(resolved)}]. Add labelled rows of the missing class."
        )
    if len(resolved) > MOST_CLASSES:
        raise InputError(
            f"Found {len(resolved):,} classes, and the limit is {MOST_CLASSES:,}. "
            "Check that the labels are classes, not ids or measurements."
        )
    if min(len(set(resolved)), len(set(map(str, resolved)))) < len(resolved):
        raise InputError(f"The classes repeat a label ({listing(resolved)}). List each once.")
    return resolved


def encode_labels(
    y: Any, classes: Sequence[Label], rows: int, *, allow_missing: bool = False
) -> Ints:
    """Each label's position in ``classes``; ``UNLABELLED`` where it is missing."""
    codes, found = _factorize(y)
    if len(codes) != rows:
        raise InputError(
            f"There are {rows} rows of probabilities but {len(codes)} labels. Give one label a row."
        )
    position = {label: index for index, label in enumerate(classes)}
    unknown = [plain_label(label) for label in found if label not in position]
    if unknown:
        raise InputError(
            f"Unknown label {listing(unknown)}: the classes are {listing(classes)}. "
            "Correct the labels, or calibrate with every class."
        )
    if not allow_missing and (codes < 0).any():
        raise InputError(
            f"{int((codes < 0).sum())} of {rows} labels are missing (first at position "
            f"{int(np.argmax(codes < 0))}). Leave those rows out, or wait for their labels."
        )
    lookup = np.array([*(position[label] for label in found), UNLABELLED], dtype=np.int64)
    return lookup[codes]


def as_probabilities(proba: Any, classes: Sequence[Label]) -> Floats:
    """An n x K float64 matrix of valid probabilities; 1-D input is the second class's."""
    values = _numbers(_in_class_order(proba, classes), "probabilities")
    if len(classes) == 2 and (values.ndim == 1 or values.shape[1:] == (1,)):
        second = _in_range(values.reshape(-1))
        return np.column_stack([1 - second, second])
    values = _in_range(_matrix(values, classes, "probabilities"))
    off = ~add_up(values)
    if off.any():
        row = int(off.argmax())
        raise InputError(
            f"Probabilities must sum to 1 in each row, but {int(off.sum())} rows do not (the row "
            f"at position {row} sums to {values[row].sum():.6g}). Give one column for every "
            "class, or normalise the rows."
        )
    return values


def as_scores(scores: Any, classes: Sequence[Label]) -> Floats:
    """An n x K float64 matrix of a user's own nonconformity scores."""
    values = _matrix(_numbers(_in_class_order(scores, classes), "scores"), classes, "scores")
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, 0])
        raise InputError(f"Scores must be finite, but the row at position {row} is not. Fix it.")
    return values


def nonconformity(probabilities: Floats) -> Floats:
    """One minus the probability. With two classes both scores come from the second column."""
    if probabilities.shape[1] == 2:
        return np.column_stack([probabilities[:, 1], 1 - probabilities[:, 1]])
    return 1 - probabilities


def tie_tolerance(proba: Any) -> float:
    """How far a probability can move by being stored, printed, complemented or computed again.

    Scores this close above a threshold count as equal to it. That only ever enlarges a set, and
    keeps a block of tied rows on one side whether it arrives as p, 1 - (1 - p) or float32 text.
    """
    given = np.asarray(proba)
    if given.dtype in (np.float16, np.float32):
        return _SINGLE_TOLERANCE
    values = given.astype(np.float64)
    sample = (values[:, -1] if values.ndim == 2 else values)[:2_000]
    single = sample.astype(np.float32)
    printed = single.astype(str).astype(np.float64)
    was_single = np.minimum(np.abs(sample - single), np.abs(sample - printed)) < _PRINTING_ERROR
    short = np.abs(sample - sample.round(6)) < _PRINTING_ERROR
    return _SINGLE_TOLERANCE if was_single.all() and not short.all() else _DOUBLE_TOLERANCE


def refuse_hard_predictions(probabilities: Floats) -> None:
    if probabilities.size and ((probabilities == 0) | (probabilities == 1)).all():
        raise InputError(
            "Every probability is exactly 0 or 1, so these are hard predictions and no threshold "
            "can rank them. Use the model's probabilities (predict_proba, not predict)."
        )


def refuse_reversed(second: Floats, codes: Ints, classes: Sequence[Label]) -> None:
    if reason := why_reversed(second, codes, classes):
        raise InputError(f"{reason} Name the class that they belong to with --positive.")


def why_reversed(second: Floats, codes: Ints, classes: Sequence[Label]) -> str | None:
    """A sentence, if probabilities of the second of two classes clearly belong to the first."""
    labelled = codes != UNLABELLED
    is_second = codes[labelled] == 1
    seconds, firsts = int(is_second.sum()), int((~is_second).sum())
    if not seconds or not firsts:
        return None
    ranks = pd.Series(second[labelled]).rank().to_numpy()
    auc = (ranks[is_second].mean() - (seconds + 1) / 2) / firsts
    chance_spread = math.sqrt((firsts + seconds + 1) / (12 * firsts * seconds))
    if auc >= 0.5 - max(0.05, 4 * chance_spread):
        return None
    return (
        f"The probabilities look like the other class's: read as given, they rank class "
        f"{classes[1]!r} below class {classes[0]!r} (AUC {auc:.2f})."
    )


def by_class(name: str, value: T | Mapping[Any, T], classes: Sequence[Label]) -> list[T]:
    """One value for each class, from one value or a mapping (whose keys may be labels as text)."""
    if not isinstance(value, Mapping):
        return [value] * len(classes)
    given = {find_class(key, classes, name): item for key, item in value.items()}
    missing = [label for index, label in enumerate(classes) if index not in given]
    if missing:
        raise InputError(f"{name} has no value for class {listing(missing)}. Give one for each.")
    return [given[index] for index in range(len(classes))]


def find_class(label: object, classes: Sequence[Label], context: str) -> int:
    """A class's position, by its label or, as flags and config keys give it, its label's text."""
    if label in classes:
        return list[object](classes).index(label)
    for fold in (str, lambda text: str(text).lower().removesuffix(".0")):
        matches = [index for index, known in enumerate(classes) if fold(known) == fold(label)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{context} names the unknown class {label!r}. Use one of: {listing(classes)}."
    )


def listing(values: Iterable[object], most: int = 12) -> str:
    shown = [repr(value) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more if shown else "none"


def _factorize(y: Any) -> tuple[NDArray[np.intp], list[Any]]:
    # Lists go through object arrays, or NumPy would turn [1, "a"] into text.
    labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if isinstance(y, pd.Series) and not isinstance(y.dtype, np.dtype):
        labels = y.to_numpy(dtype=object)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise InputError(f"Labels must be one column, but have shape {labels.shape}.")
    codes, found = pd.factorize(labels)
    return codes, found.tolist()


def _in_class_order(values: Any, classes: Sequence[Label]) -> Any:
    """Columns that are named after the classes count by name. Numbers are mere positions."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == len(classes):
        for names in ([c for c in classes if isinstance(c, str)], [f"proba_{c}" for c in classes]):
            if set(names) == set(values.columns):
                return values[names]
    return values


def _numbers(values: Any, noun: str) -> Floats:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            if isinstance(values, pd.Series) and len(values) and np.ndim(values.iloc[0]) == 1:
                return np.array(values.tolist(), dtype=np.float64)
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {noun} must be numbers, one row a case ({error}).") from error


def _matrix(values: Floats, classes: Sequence[Label], noun: str) -> Floats:
    if values.shape == (0,):
        return values.reshape(0, len(classes))
    if values.ndim != 2 or values.shape[1] != len(classes):
        raise InputError(
            f"The {noun} have shape {values.shape}, but there are {len(classes)} classes "
            f"({listing(classes)}). Give one column for each class; if a class has no labelled "
            "rows, name all of them with `classes`."
        )
    return values


def _in_range(values: Floats) -> Floats:
    if not values.size or (values.min() >= 0 and values.max() <= 1):
        return values
    if values.min() >= -OVERSHOOT and values.max() <= 1 + OVERSHOOT:
        return values.clip(0, 1)
    missing = np.isnan(values)
    if missing.any():
        raise InputError(
            f"{int(missing.sum())} probabilities are missing or NaN (first at position "
            f"{int(np.argwhere(missing)[0, 0])}). Score those rows again, or leave them out."
        )
    first = tuple(np.argwhere((values < -OVERSHOOT) | (values > 1 + OVERSHOOT))[0])
    raise InputError(
        f"Probabilities must lie between 0 and 1, but the row at position {first[0]} has "
        f"{float(values[first])!r}. Convert logits, margins or percentages to probabilities."
    )
