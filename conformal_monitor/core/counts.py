"""What is left of a window once it has been counted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of sampled labels. A label weighs one over its chance of being picked.

    ``cells`` and ``views`` are shaped like their counts, with one more axis in front: the sum of
    the weights, then the sum of their squares. No row could have weighed more than ``heaviest``.
    """

    cells: Floats
    views: Floats
    heaviest: float

    def __add__(self, other: "Weights") -> "Weights":
        heaviest = max(self.heaviest, other.heaviest)
        return Weights(self.cells + other.cells, self.views + other.views, heaviest)

    def to_dict(self) -> Json:
        return {"cells": pack(self.cells), "views": pack(self.views), "heaviest": self.heaviest}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        cells, views = (unpack(stored[name], np.float64) for name in ("cells", "views"))
        return cls(cells, views, stored["heaviest"])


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
    weights
        None unless labels were picked with known chances below 1.
    standings
        All rows once for each class: by the class, by its standing in the row, and by whether
        the label is that class, another or not known. Only counted where estimates need it.
    """

    cells: Ints
    views: Ints
    weights: Weights | None = None
    standings: Ints | None = None

    def __post_init__(self) -> None:
        self.cells.setflags(write=False)
        self.views.setflags(write=False)

    @cached_property
    def rows(self) -> int:
        return int(self.views.sum())

    @cached_property
    def labelled(self) -> int:
        return int(self.views[:-1].sum())

    @property
    def weighed(self) -> Weights:
        """The weights, which are all 1 if labels were not sampled."""
        if self.weights is not None:
            return self.weights
        cells, views = (np.array([own, own], float) for own in (self.cells, self.views))
        views[:, -1] = 0
        return Weights(cells, views, 1.0)

    def thinned(self, rng: np.random.Generator) -> "Counts":
        """An even sample: each label is dropped so often that all have the least chance."""
        if self.weights is None:
            return self
        cells, views = (
            _thin(sums, self.weights.heaviest, rng)
            for sums in (self.weights.cells, self.weights.views)
        )
        views[-1] = np.maximum(self.views.sum(axis=0) - views.sum(axis=0), 0)
        return Counts(cells, views)

    def __add__(self, other: "Counts") -> "Counts":
        weights = self.weighed + other.weighed if self.weights or other.weights else None
        standings = None
        if self.standings is not None and other.standings is not None:
            standings = self.standings + other.standings
        return Counts(self.cells + other.cells, self.views + other.views, weights, standings)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Counts)
            and np.array_equal(self.cells, other.cells)
            and np.array_equal(self.views, other.views)
            and np.allclose(self.weighed.cells, other.weighed.cells)
        )

    def __repr__(self) -> str:
        return f"<Counts of {self.rows:,} rows, {self.labelled:,} labelled>"

    def to_dict(self) -> Json:
        stored = {"cells": pack(self.cells), "views": pack(self.views)}
        if self.weights is not None:
            stored["weights"] = self.weights.to_dict()
        if self.standings is not None:
            stored["standings"] = pack(self.standings)
        return stored

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(
            unpack(stored["cells"]),
            unpack(stored["views"]),
            Weights.from_dict(stored["weights"]) if "weights" in stored else None,
            unpack(stored["standings"]) if "standings" in stored else None,
        )


def pack(counts: NDArray[Any]) -> Json:
    """An array of counts as JSON, without its zeros."""
    at = np.flatnonzero(counts)
    return {"shape": list(counts.shape), "at": at.tolist(), "n": counts.ravel()[at].tolist()}


def unpack(stored: Json, kind: type = np.int64) -> NDArray[Any]:
    counts: NDArray[Any] = np.zeros(stored["shape"], dtype=kind)
    counts.flat[stored["at"]] = stored["n"]
    return counts


def _thin(sums: Floats, heaviest: float, rng: np.random.Generator) -> Ints:
    """Exact where a cell's labels share one chance; elsewhere its mean and variance are."""
    total, squares = sums
    weight = np.divide(squares, total, out=np.ones_like(total), where=total > 0)
    labels = np.floor(np.round(total / weight, 6) + rng.random(total.shape)).astype(np.int64)
    return np.asarray(rng.binomial(labels, np.minimum(weight / heaviest, 1)))
