"""The region-class table: counts by region and true class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.counts import Counts, pack, unpack
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Floats, Ints, Label
from conformal_monitor.core.intervals import Interval, clopper_pearson
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.regions import region_names


@dataclass(frozen=True, eq=False)
class Table:
    """Labelled rows by region (rows of ``counts``) and true class (columns).

    If labels were sampled, ``weights`` holds each cell's sum of weights and of their squares, and
    no label could weigh more than ``heaviest``. Rates and intervals then allow for them.
    """

    classes: tuple[Label, ...]
    counts: Ints
    weights: Floats | None = None
    heaviest: float = 1.0

    def __post_init__(self) -> None:
        self.counts.setflags(write=False)

    @classmethod
    def from_counts(cls, classes: Sequence[Label], counts: Counts, covered: Bools) -> Self:
        """Add up score bins; ``covered`` says which bins hold the true class."""
        plain, weights = _by_region(counts.cells, counts.views, covered), counts.weights
        if weights is None:
            return cls(tuple(classes), plain)
        sums = [_by_region(weights.cells[at], weights.views[at], covered) for at in (0, 1)]
        return cls(tuple(classes), plain, np.array(sums), weights.heaviest)

    @property
    def regions(self) -> tuple[str, ...]:
        return region_names(self.classes)

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def count(self, kpi: str | KPI, label: Label | None = None) -> tuple[int, int]:
        """A KPI's count and its denominator.

        For sampled labels they are those of an even sample that would be as precise.
        """
        if self.weights is None:
            return resolve_kpi(kpi, label).count(self.classes, self.counts)
        sums, squares = self.weighed(kpi, label)
        if not sums.any():
            return 0, 0
        # A side without labels might have had one of the heaviest.
        typical = np.divide(squares, sums, out=np.full(2, self.heaviest), where=sums > 0)
        shares = sums / sums.sum()
        total = max(round(sums.sum() / (typical @ shares[::-1])), 1)
        return round(shares[0] * total), total

    def weighed(self, kpi: str | KPI, label: Label | None = None) -> Floats:
        """The weights, then their squares, summed over a KPI's events and over its other cases."""
        resolved = resolve_kpi(kpi, label)
        pairs = [resolved.add_up(self.classes, sums) for sums in self._weights]
        return np.array([[events, max(total - events, 0)] for events, total in pairs])

    @property
    def cases(self) -> NDArray[Any]:
        """The cases that the labels of each cell stand for."""
        return self.counts if self.weights is None else np.asarray(self.weights[0])

    def even_cases(self) -> Ints:
        """Each class's cases, had all labels been picked with the least chance."""
        return np.asarray(np.rint(self.cases.sum(axis=0) / self.heaviest), np.int64)

    @property
    def _weights(self) -> Floats:
        return np.array([self.counts] * 2, float) if self.weights is None else self.weights

    def rate(self, kpi: str | KPI, label: Label | None = None) -> float | None:
        """A KPI's rate, overall or for one class; None if its denominator is empty."""
        count, total = resolve_kpi(kpi, label).add_up(self.classes, self.cases)
        return count / total if total else None

    def interval(self, kpi: str | KPI, label: Label | None = None, level: float = 0.95) -> Interval:
        """The Clopper-Pearson interval for a KPI's true rate."""
        return clopper_pearson(*self.count(kpi, label), level)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(
            self.counts.copy(),
            index=pd.Index(self.regions, name="region"),
            columns=pd.Index(self.classes, name="class"),
        )

    def __add__(self, other: "Table") -> "Table":
        if other.classes != self.classes:
            raise InputError(f"Tables of classes {self.classes} and {other.classes} do not add up.")
        if self.weights is None and other.weights is None:
            return Table(self.classes, self.counts + other.counts)
        weights, heaviest = self._weights + other._weights, max(self.heaviest, other.heaviest)
        return Table(self.classes, self.counts + other.counts, weights, heaviest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table)
            and self.classes == other.classes
            and np.array_equal(self.counts, other.counts)
            and np.allclose(self.cases, other.cases)
        )

    def __repr__(self) -> str:
        return f"Table of {self.n:,} labelled rows\n{self.to_frame()}"

    def to_dict(self) -> Json:
        stored: Json = {"classes": list(self.classes), "counts": pack(self.counts)}
        if self.weights is not None:
            stored |= {"weights": pack(self.weights), "heaviest": self.heaviest}
        return stored

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        weights = unpack(stored["weights"], np.float64) if "weights" in stored else None
        counts, heaviest = unpack(stored["counts"]), stored.get("heaviest", 1.0)
        return cls(tuple(stored["classes"]), counts, weights, heaviest)


def _by_region(cells: NDArray[Any], views: NDArray[Any], covered: Bools) -> NDArray[Any]:
    hit, miss = ((cells * side[:, :, None]).sum(axis=1) for side in (covered, ~covered))
    if len(cells) == 2:
        rows = [[hit[0, 0], miss[1, 1]], hit[:, 1], [miss[0, 1], hit[1, 0]], miss[:, 0]]
    else:
        rows = [*views[:-1, : len(cells)].T, hit[:, 1:].sum(axis=1), miss[:, 2], miss[:, 0]]
    return np.array(rows, dtype=cells.dtype)
