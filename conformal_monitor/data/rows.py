"""Labelled rows in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.groups import Span
from conformal_monitor.core.inputs import Floats, Ints, Label


@dataclass(frozen=True, eq=False)
class Rows:
    """Labelled rows in the log's order.

    ``proba`` is n x K in the order of ``classes``, or None if the rows have no probabilities.
    ``origin`` names the source without any password. ``groups`` numbers each row's window,
    day or stretch of the log, and ``span`` is the length of one.
    """

    classes: tuple[Label, ...]
    proba: NDArray[Any] | None
    labels: NDArray[Any]
    features: pd.DataFrame | None = None
    ids: NDArray[Any] | None = None
    notices: tuple[str, ...] = ()
    origin: str = ""
    groups: Ints | None = None
    span: Span = None
    chances: Floats | None = None  # of being picked for labelling
    cases_read: int = 0  # to find these rows, with the unlabelled ones between them
    readings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # of unclear features

    def __len__(self) -> int:
        return len(self.labels)

    def sample(self, own_scores: bool = False) -> Sample:
        """The rows, checked and in their groups, for calibrating and auditing."""
        rows = Sample.of(self.proba, self.labels, self.classes, own_scores, self.groups, self.span)
        return rows.picked_with(self.chances)


def as_objects(column: Any) -> NDArray[Any]:
    """A column's values, with None for the missing ones."""
    return np.asarray(column.to_numpy(dtype=object, na_value=None))


def labels_of(codes: Ints, classes: Sequence[Label]) -> NDArray[Any]:
    return np.array(classes, dtype=object if isinstance(classes[0], str) else None)[codes]
