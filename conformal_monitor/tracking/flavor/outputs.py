"""Finding the probabilities in whatever a model returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, softmax

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing
from conformal_monitor.tracking.flavor.columns import are_positions, as_frame
from conformal_monitor.tracking.flavor.folder import Scores

_PREFIXES = ("proba_", "probability_", "prob_", "")
_PLAIN_NAMES = ("probabilities", "probability", "proba", "probs")


def probabilities_in(result: Any, scores: Scores) -> NDArray[Any]:
    """n x K, in the order of ``scores.classes``. Single precision stays single."""
    values = find_scores(result, scores)
    if values.dtype.kind != "f":
        raise InputError(
            f"The base model returns hard labels (of type {values.dtype}), not probabilities. "
            "Log it so that it returns probabilities, and name that output with score_output."
        )
    width = 1 if values.ndim == 1 else values.shape[1]
    if values.ndim > 2 or max(width, 2) != len(scores.classes):
        raise InputError(
            f"The base model's scores have shape {values.shape}, but there are "
            f"{len(scores.classes)} classes ({listing(scores.classes)}). It must give a "
            "probability for each; name them all, in its order, with `classes`."
        )
    if width > 1:
        return softmax(values, axis=1) if scores.logits else values
    second = expit(values.reshape(-1)) if scores.logits else values.reshape(-1)
    return np.column_stack([1 - second, second])


def find_scores(result: Any, scores: Scores) -> NDArray[Any]:
    records = isinstance(result, list) and result and isinstance(result[0], Mapping)
    if not (records or isinstance(result, pd.DataFrame | Mapping)):
        return _array(result)
    frame = as_frame(result)
    named = {str(name): name for name in frame.columns}
    wanted = scores.outputs or guess_outputs(list(named), scores.classes)
    if not wanted or not set(wanted) <= set(named):
        problem = f"none is {listing(wanted)}" if wanted else "it is not clear which are scores"
        raise InputError(
            f"The base model's outputs are {listing(named)}, and {problem}. "
            "Name the one with the probabilities, or one for each class, with score_output."
        )
    chosen = frame[[named[name] for name in wanted]]
    return _array(chosen.iloc[:, 0] if len(wanted) == 1 else chosen)


def guess_outputs(names: Sequence[str], classes: Sequence[Label]) -> tuple[str, ...]:
    """The outputs whose names leave no doubt, if there are any."""
    if are_positions(names):
        return tuple(names)
    for prefix in _PREFIXES:
        by_class = tuple(f"{prefix}{label}" for label in classes)
        if set(by_class) <= set(names):
            return by_class
        if prefix and len(by_class) == 2 and by_class[1] in names:
            return by_class[1:]
    plain = tuple(name for name in names if name.lower() in _PLAIN_NAMES)
    return plain if len(plain) == 1 else ()


def given_probabilities(data: Any, classes: Sequence[Label]) -> Any:
    """The input of a model that has no base model, in the order of ``classes``."""
    if isinstance(data, np.ndarray | pd.Series):
        return data
    frame = as_frame(data)
    named = {str(name): name for name in frame.columns}
    # Unlike a model's outputs, a request's columns 0 and 1 may be classes in another order.
    as_classes = [str(label) for label in classes]
    by_class = set(as_classes) == set(named) and not isinstance(frame.columns, pd.RangeIndex)
    wanted = as_classes if by_class else guess_outputs(list(named), classes)
    if wanted:
        return frame[[named[name] for name in wanted]]
    if len(classes) == 2 and len(named) == 1:
        only = frame.iloc[:, 0]
        is_first = str(only.name) in (f"{prefix}{classes[0]}" for prefix in _PREFIXES)
        return 1 - only if is_first else only
    expected = listing(f"proba_{label}" for label in classes)
    raise InputError(
        f"This model takes probabilities, but the input has the columns {listing(named)}. "
        f"Name them {expected}."
    )


def _array(values: Any) -> NDArray[Any]:
    array = np.asarray(values)
    return np.array(array.tolist()) if array.dtype == object else array
