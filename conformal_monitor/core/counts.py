"""What is left of a window once it has been counted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints


@dataclass(frozen=True, eq=False)
class Counts:
    """A window's rows under one rule. Counts add up, so any engine can produce them in parts.

    Attributes
    ----------
    cells
        Labelled rows by true class, bin of the true class's score (0 fits best), and number of
        other classes in the set (0, 1, 2 or more).
    views
        All rows by true class, with the unlabelled ones last, and by view: what can be said of
        a row without its label. ``Binning`` defines bins and views.
    """

    cells: Ints
    views: Ints

    def __post_init__(self) -> None:
        self.cells.setflags(write=False)
        self.views.setflags(write=False)

    @property
    def rows(self) -> int:
        return int(self.views.sum())

    @property
    def labelled(self) -> int:
        return int(self.views[:-1].sum())

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(self.cells + other.cells, self.views + other.views)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Counts)
            and np.array_equal(self.cells, other.cells)
            and np.array_equal(self.views, other.views)
        )

    def __repr__(self) -> str:
        return f"<Counts of {self.rows:,} rows, {self.labelled:,} labelled>"

    def to_dict(self) -> Json:
        return {"cells": pack(self.cells), "views": pack(self.views)}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(unpack(stored["cells"]), unpack(stored["views"]))


def pack(counts: Ints) -> Json:
    """An array of counts as JSON, without its zeros."""
    at = np.flatnonzero(counts)
    return {"shape": list(counts.shape), "at": at.tolist(), "n": counts.ravel()[at].tolist()}


def unpack(stored: Json) -> Ints:
    counts = np.zeros(stored["shape"], dtype=np.int64)
    counts.flat[stored["at"]] = stored["n"]
    return counts
