"""The region-class table: counts by region and true class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.counts import Counts, pack, unpack
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Ints, Label
from conformal_monitor.core.intervals import Interval, clopper_pearson
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.regions import region_names


@dataclass(frozen=True, eq=False)
class Table:
    """Labelled rows by region (rows of ``counts``) and true class (columns)."""

    classes: tuple[Label, ...]
    counts: Ints

    def __post_init__(self) -> None:
        self.counts.setflags(write=False)

    @classmethod
    def from_counts(cls, classes: Sequence[Label], counts: Counts, covered: Bools) -> Self:
        """Add up score bins; ``covered`` says which bins hold the true class."""
        hit = (counts.cells * covered[:, :, None]).sum(axis=1)
        miss = counts.cells.sum(axis=1) - hit
        if len(classes) == 2:
            rows = [[hit[0, 0], miss[1, 1]], hit[:, 1], [miss[0, 1], hit[1, 0]], miss[:, 0]]
        else:
            singletons = counts.views[:-1, : len(classes)].T
            rows = [*singletons, hit[:, 1:].sum(axis=1), miss[:, 2], miss[:, 0]]
        return cls(tuple(classes), np.array(rows, dtype=np.int64))

    @property
    def regions(self) -> tuple[str, ...]:
        return region_names(self.classes)

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def count(self, kpi: str | KPI, label: Label | None = None) -> tuple[int, int]:
        """A KPI's count and its denominator."""
        return resolve_kpi(kpi, label).count(self.classes, self.counts)

    def rate(self, kpi: str | KPI, label: Label | None = None) -> float | None:
        """A KPI's rate, overall or for one class; None if its denominator is empty."""
        count, total = self.count(kpi, label)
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
        return Table(self.classes, self.counts + other.counts)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table)
            and self.classes == other.classes
            and np.array_equal(self.counts, other.counts)
        )

    def __repr__(self) -> str:
        return f"Table of {self.n:,} labelled rows\n{self.to_frame()}"

    def to_dict(self) -> Json:
        return {"classes": list(self.classes), "counts": pack(self.counts)}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(tuple(stored["classes"]), unpack(stored["counts"]))
