"""From a request to probabilities: the one path for calibration, serving and audits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label
from conformal_monitor.tracking.flavor.classifier import Classifier
from conformal_monitor.tracking.flavor.columns import Column, as_frame, conform
from conformal_monitor.tracking.flavor.folder import Scores
from conformal_monitor.tracking.flavor.outputs import probabilities_in


@dataclass(frozen=True)
class Scoring:
    classifier: Classifier
    scores: Scores
    columns: tuple[Column, ...] | None

    def __call__(self, data: Any, classes: Sequence[Label]) -> NDArray[Any]:
        """n x K probabilities in the order of ``classes``."""
        rows = None
        if self.columns is not None:
            data = as_frame(data)
            rows = len(data)
            if not rows:
                return np.empty((0, len(classes)))
            data = conform(data, self.columns)
        values = probabilities_in(self.classifier(data), self.scores)
        if rows not in (None, len(values)):
            raise InputError(
                f"The base model returned {len(values)} rows for {rows}. It must score each row."
            )
        if tuple(classes) == self.scores.classes:
            return values
        return values[:, [self.scores.classes.index(label) for label in classes]]
