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
from conformal_monitor.tracking.flavor.neural import as_numpy

_PREFIXES = ("proba_", "probability_", "prob_", "LABEL_", "")
_PLAIN_NAMES = ("probabilities", "probability", "proba", "probs")
_LABEL_NAMES = ("label", "labels", "class", "prediction", "predicted", "predicted_label")
_ONLY_THE_WINNER = (
    "The base model reports only the score of each row's winning label, which is not the "
    "probability of any one class. Make it return a probability for every class. If it wraps a "
    "transformers pipeline, call that with top_k=None, or register the pipeline itself."
)


def probabilities_in(result: Any, scores: Scores, rows: int | None = None) -> NDArray[Any]:
    """n x K, in the order of ``scores.classes``. Single precision stays single."""
    values = find_scores(result, scores)
    if values.dtype.kind != "f":
        raise InputError(
            f"The base model returns hard labels (of type {values.dtype}), not probabilities. "
            "Log it so that it returns probabilities, and name that output with score_output."
        )
    if rows == 1 and values.ndim < 2:  # a lone row may have been squeezed
        values = values.reshape(1, -1)
    width = 1 if values.ndim < 2 else values.shape[1]
    if values.ndim not in (1, 2) or max(width, 2) != len(scores.classes):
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
    if (frame := _named_outputs(result)) is None:
        return _array(result)
    chosen = _chosen(frame, scores)
    if chosen.shape[1] == 1 and (inner := _named_outputs(chosen.iloc[:, 0].tolist())) is not None:
        chosen = _chosen(inner, Scores(scores.classes))
    return _array(chosen.iloc[:, 0] if chosen.shape[1] == 1 else chosen)


def names_its_classes(result: Any, scores: Scores) -> bool:
    """Whether the outputs' own names say whose probabilities they are."""
    if (frame := _named_outputs(result)) is None:
        return False
    chosen = _chosen(frame, scores)
    if chosen.shape[1] == 1 and (inner := _named_outputs(chosen.iloc[:, 0].tolist())) is not None:
        chosen = inner
    names = [str(name) for name in chosen.columns]
    by_class = () if are_positions(names) else guess_outputs(names, scores.classes)
    in_order = len(scores.outputs) < 2 or scores.outputs == by_class
    return bool(by_class) and by_class[0].lower() not in _PLAIN_NAMES and in_order


def refuse_winning_scores(result: Any, scores: Scores) -> None:
    """For a sample that holds the lowest of the scores, not for any one request."""
    frame = _named_outputs(result)
    if frame is not None and not scores.logits:
        chosen = _chosen(frame, scores)
        if chosen.shape[1] == 1 and _is_winning_score(frame, chosen.columns[0]):
            raise InputError(_ONLY_THE_WINNER)


def _is_winning_score(frame: pd.DataFrame, name: Any) -> bool:
    """One class's probability is low where another class wins. The winner's never is."""
    labels = [column for column in frame.columns if str(column).lower() in _LABEL_NAMES]
    if not labels or frame[name].dtype.kind != "f" or frame[name].min() < 0.5:
        return False
    ranges = frame[name].groupby(frame[labels[0]].map(str)).agg(["min", "max"])
    # Unless the label comes from a cut above one half.
    return len(ranges) > 1 and (name == "score" or ranges["min"].max() <= ranges["max"].min())


def _named_outputs(result: Any) -> pd.DataFrame | None:
    """A column for each output; None for a bare array."""
    if isinstance(result, pd.DataFrame) and result.size and _is_entry(result.iloc[0, 0]):
        result = result.to_numpy().tolist()  # how MLflow reports a pipeline's several scores
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, Mapping):
        if _is_ranking(result):
            return _by_label([result])
        return as_frame({k: as_numpy(v) if hasattr(v, "detach") else v for k, v in result.items()})
    if not isinstance(result, list) or not result:
        return None
    first = result[0]
    if _is_ranking(first) or (isinstance(first, list) and first and _is_entry(first[0])):
        return _by_label(result)
    return as_frame(result) if isinstance(first, Mapping) else None


def _is_entry(value: Any) -> bool:
    return isinstance(value, Mapping) and {"label", "score"} <= set(value)


def _is_ranking(value: Any) -> bool:
    """As a zero-shot pipeline answers."""
    return isinstance(value, Mapping) and {"sequence", "labels", "scores"} <= set(value)


def _by_label(rows: list[Any]) -> pd.DataFrame:
    """Scores that come sorted, each beside its label."""
    pairs = (
        zip(row["labels"], row["scores"], strict=True)
        if _is_ranking(row)
        else [(entry["label"], entry["score"]) for entry in row if entry is not None]
        for row in rows
    )
    records = [dict(row) for row in pairs]
    frame = pd.DataFrame(records)
    if any(len(record) < frame.shape[1] for record in records):
        raise InputError(
            "The base model scores only some labels of each row, and not always the same ones. "
            "Make it return a probability for every class; for a pipeline, with top_k=None."
        )
    return frame


def _chosen(frame: pd.DataFrame, scores: Scores) -> pd.DataFrame:
    named = {str(name): name for name in frame.columns}
    wanted = scores.outputs or guess_outputs(list(named), scores.classes)
    is_top_one = {"label", "score"} <= set(named) and frame["score"].dtype.kind == "f"
    if is_top_one and wanted in ((), ("score",)):
        never_low = not wanted and frame["score"].min() >= 0.5
        if never_low or len(scores.classes) > 2:
            raise InputError(_ONLY_THE_WINNER)
    if not wanted or not set(wanted) <= set(named):
        problem = f"none is {listing(wanted)}" if wanted else "it is not clear which are scores"
        raise InputError(
            f"The base model's outputs are {listing(named)}, and {problem}. "
            "Name the one with the probabilities, or one for each class, with score_output."
        )
    return frame[[named[name] for name in wanted]]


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
    try:
        array = as_numpy(values)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError as error:
        raise InputError(
            f"The base model's scores are not a table ({error}). It must give the same number "
            "of probabilities for every row."
        ) from error
