"""From a request to probabilities: the one path for calibration, serving and audits."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label
from conformal_monitor.tracking.flavor.classifier import Classifier
from conformal_monitor.tracking.flavor.columns import Column, as_frame, conform, stacked
from conformal_monitor.tracking.flavor.folder import Scores
from conformal_monitor.tracking.flavor.outputs import probabilities_in

# A network's activations for all the images of a log would not fit in memory.
_TENSORS_AT_ONCE = 256
_MUTABLE_KINDS = ("list", "tensor", "any")


@dataclass(frozen=True)
class Scoring:
    """The base model works on copies, so nothing that it does reaches the caller or the log."""

    classifier: Classifier
    scores: Scores
    columns: tuple[Column, ...] | None

    def __post_init__(self) -> None:
        pipeline = self.classifier.pipeline
        if pipeline is not None and self.scores.outputs and len(pipeline.labels) > 1:
            raise InputError(
                "This version took the score of the pipeline's winning label for that of one "
                "class, so its answers and thresholds are wrong. Register the pipeline again."
            )

    def __call__(self, data: Any, classes: Sequence[Label]) -> NDArray[Any]:
        """n x K probabilities in the order of ``classes``."""
        if self.columns is None:
            rows = len(data) if isinstance(data, pd.DataFrame | np.ndarray) else None
            values = self._checked(self.classifier(copy.deepcopy(data)), rows)
        else:
            frame = as_frame(data, self.columns)
            if not len(frame):
                return np.empty((0, len(classes)))
            has_tensors = any(column.kind == "tensor" for column in self.columns)
            step = _TENSORS_AT_ONCE if has_tensors else len(frame)
            parts = [frame] if step >= len(frame) else _cut(frame, step)
            values = np.concatenate([self._checked(self.output(p), len(p)) for p in parts])
        if tuple(classes) == self.scores.classes:
            return values
        return values[:, [self.scores.classes.index(label) for label in classes]]

    def output(self, frame: pd.DataFrame) -> Any:
        """What the base model returns for these rows, in their order."""
        if self.columns is None:
            return self.classifier(copy.deepcopy(frame))
        frame = conform(frame, self.columns)
        return _in_order(self.classifier(self._as_taken(frame)), frame)

    def _as_taken(self, frame: pd.DataFrame) -> Any:
        frame = frame.copy(deep=True)
        # No route but Python's has an index, so the base model must not see one.
        frame.index = pd.RangeIndex(len(frame))
        for column in self.columns or ():
            held = column.kind in _MUTABLE_KINDS and column.name in frame.columns
            if held and frame[column.name].dtype == object:
                frame[column.name] = copy.deepcopy(frame[column.name].to_numpy())
        match self.scores.takes:
            case "array":
                return stacked(frame)
            case "vector":
                return frame.iloc[:, 0].to_numpy(copy=True)
            case "list":
                return frame.iloc[:, 0].tolist()
            case "series":
                return frame.iloc[:, 0]
        return frame

    def _checked(self, result: Any, rows: int | None) -> NDArray[Any]:
        values = probabilities_in(result, self.scores, rows)
        if rows not in (None, len(values)):
            raise InputError(
                f"The base model returned {len(values)} rows for {rows}. It must score each row."
            )
        return values


def _cut(frame: pd.DataFrame, step: int) -> list[pd.DataFrame]:
    return [frame.iloc[start : start + step] for start in range(0, len(frame), step)]


def _in_order(result: Any, given: pd.DataFrame) -> Any:
    """Undoes a sort, if the result's index still says which row is which."""
    if not isinstance(result, pd.DataFrame | pd.Series) or result.index.dtype.kind != "i":
        return result
    index = result.index.to_numpy()
    if result.index.is_monotonic_increasing or not np.array_equal(
        np.sort(index), range(len(given))
    ):
        return result
    # It may instead have made an index of one of its inputs, such as an id.
    if any(v.dtype.kind in "iuf" and np.array_equal(v.dropna(), index) for _, v in given.items()):
        return result
    return result.sort_index()
