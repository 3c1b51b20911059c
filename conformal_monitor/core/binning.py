"""The one definition of which set, bin and view a row falls in.

Counting engines translate the comparisons stated here; they never derive their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from conformal_monitor.core.counts import Counts, Weights
from conformal_monitor.core.inputs import UNLABELLED, Bools, Floats, Ints

OTHERS = 3  # other classes in the set: 0, 1, 2 or more
ROLES = 3  # a class in a row: not the prediction, the prediction, alone in the set
OWN, OTHER, WAITING = range(3)  # a row's label, seen from one class

_CELLS_AT_ONCE = 2**19
_MANY_ROWS = 5_000
# About evenly spaced as normal scores, reaching further on the side where misses happen.
_QUANTILES = np.array([15, 70, 180, 330, 500, 660, 790, 880, 940, 970, 985, 994, 1000]) / 1000


def choose_edges(sorted_scores: Floats) -> tuple[float, ...]:
    """Where to cut one class's calibration scores into bins."""
    if not len(sorted_scores):
        return ()
    at = np.ceil(_QUANTILES * len(sorted_scores)).astype(int) - 1
    return tuple(np.unique(sorted_scores[at]).tolist())


@dataclass(frozen=True)
class Binning(ABC):
    """Thresholds and bin edges on the score scale, one entry a class."""

    thresholds: tuple[float, ...]
    edges: tuple[tuple[float, ...], ...]
    tolerance: float

    @property
    def n_classes(self) -> int:
        return len(self.thresholds)

    @property
    @abstractmethod
    def n_bins(self) -> int: ...

    @property
    @abstractmethod
    def n_views(self) -> int: ...

    @property
    @abstractmethod
    def covered(self) -> Bools:
        """Class x bin: whether a row in that bin has its true class in its set."""

    @abstractmethod
    def membership(self, values: Floats) -> Bools:
        """Row x class: whether the class is in the row's set."""

    def count(self, values: Floats, codes: Ints, chances: Floats | None = None) -> Counts:
        """Count checked n x K values, given each row's class position or ``UNLABELLED``.

        ``chances`` are those of being picked for labelling; an unlabelled row's may be NaN.
        """
        return weigh(self._counter(values, codes), codes, chances)

    def count_with_standings(
        self, values: Floats, codes: Ints, chances: Floats | None = None
    ) -> Counts:
        """As ``count``, with what it takes to estimate the rows that have no label."""
        classes = range(self.n_classes)
        # Without weights, parts add up exactly, and a part stays in the processor's cache.
        step = max(len(codes), 1) if chances is not None else _CELLS_AT_ONCE // self.n_classes
        parts = (slice(at, at + step) for at in range(0, max(len(codes), 1), step))
        table = np.sum(
            [
                self.tally_standings(classes, codes[at], self.standings(values[at]), None, chances)
                for at in parts
            ],
            axis=0,
        )
        return replace(self.count(values, codes, chances), standings=table)

    def standings(self, values: Floats) -> Ints:
        """Row x class: the class's role times ``n_bins``, plus the bin of its score."""
        best, bins = self._best_and_bins(values)
        member = self.membership(values)
        return self.standings_of(member, best, bins, np.arange(self.n_classes))

    def standings_of(self, member: Bools, best: Ints, bins: Ints, classes: Ints) -> Ints:
        """From each row's set, its likeliest class, and the bins of some ``classes``."""
        is_alone = member.sum(axis=1) == 1
        predicted = np.where(is_alone, member.argmax(axis=1), best)
        roles = (predicted[:, None] == classes) * (1 + is_alone[:, None])
        return np.asarray(roles * self.n_bins + bins)

    def tally_standings(
        self,
        classes: Sequence[int],
        codes: Ints,
        standings: Ints,
        rows: Ints | None,
        chances: Floats | None,
    ) -> Ints:
        """Class x standing x label, with zeros beyond ``classes``.

        Sampled labels keep their number, in the shares that their weights give.
        """
        at, shape = self._standing_cells(classes, codes, standings)
        table = _tally(at, None if rows is None else np.repeat(rows, len(classes)), shape)
        if chances is not None:
            weights = label_weights(codes, chances) * (1 if rows is None else rows)
            sums = _tally(at, np.repeat(weights, len(classes)), shape)
            labelled = table[..., OWN] + table[..., OTHER]
            table[..., OWN] = np.rint(labelled * sums[..., OWN] / np.maximum(sums.sum(axis=2), 1))
            table[..., OTHER] = labelled - table[..., OWN]
        return table

    def tally_lags(
        self, classes: Sequence[int], codes: Ints, standings: Ints, rows: Ints | None, lags: Ints
    ) -> dict[int, Ints]:
        """The labels of each lag above 0, as class x standing x (own class, other)."""
        late = (lags > 0) & (codes != UNLABELLED)
        found, which = np.unique(lags[late], return_inverse=True)
        at, shape = self._standing_cells(classes, codes[late], standings[late])
        at += np.repeat(which, len(classes)) * int(np.prod(shape))
        sizes = None if rows is None else np.repeat(rows[late], len(classes))
        tables = _tally(at, sizes, (len(found), *shape))[..., :WAITING]
        return dict(zip(found.tolist(), tables, strict=True))

    def _standing_cells(
        self, classes: Sequence[int], codes: Ints, standings: Ints
    ) -> tuple[Ints, tuple[int, int, int]]:
        label = np.where(codes[:, None] == np.array(classes), OWN, OTHER)
        label[codes == UNLABELLED] = WAITING
        shape = self.n_classes, ROLES * self.n_bins, 3
        return np.ravel((np.array(classes) * shape[1] + standings) * 3 + label), shape

    @abstractmethod
    def _counter(self, values: Floats, codes: Ints) -> "Tally": ...

    @abstractmethod
    def _best_and_bins(self, values: Floats) -> tuple[Ints, Ints]: ...

    def empty(self) -> Counts:
        return self.count(np.empty((0, self.n_classes)), np.empty(0, dtype=np.int64))

    def _views(self, codes: Ints, view: Ints, weights: Ints | None) -> Ints:
        rows = np.where(codes == UNLABELLED, self.n_classes, codes)
        return _tally(rows * self.n_views + view, weights, (self.n_classes + 1, self.n_views))


class LineBinning(Binning):
    """Two classes with probabilities, where all follows from x, the second class's probability.

    A row's view is the number of ``cuts`` that are <= x. The first class is in the set when
    x < ``first_below``, the second when x >= ``second_from``; both are among the cuts.
    """

    @property
    def first_below(self) -> float:
        return self.thresholds[0] + self.tolerance

    @property
    def second_from(self) -> float:
        return 1 - self.thresholds[1] - self.tolerance

    @cached_property
    def cuts(self) -> Floats:
        return np.union1d(*self._class_cuts)

    @property
    def n_bins(self) -> int:
        return max(map(len, self._class_cuts)) + 1

    @property
    def n_views(self) -> int:
        return len(self.cuts) + 1

    @cached_property
    def view_membership(self) -> Bools:
        """View x class: whether the class is in the set of the view's rows."""
        return self._membership_at(self._view_starts)

    @cached_property
    def view_bins(self) -> Ints:
        """Class x view: the score bin that holds the view."""
        first, second = (np.searchsorted(c, self._view_starts, "right") for c in self._class_cuts)
        return np.stack([first, len(self._class_cuts[1]) - second])

    @cached_property
    def covered(self) -> Bools:
        covered = np.zeros((2, self.n_bins), dtype=bool)
        covered[[[0], [1]], self.view_bins] = self.view_membership.T
        return covered

    def membership(self, values: Floats) -> Bools:
        return self._membership_at(values[:, 1])

    def _counter(self, values: Floats, codes: Ints) -> "Tally":
        if len(codes) < _MANY_ROWS or len(self.cuts) > np.iinfo(np.uint8).max:
            return partial(self.tally, codes, np.searchsorted(self.cuts, values[:, 1], "right"))
        # A few passes without a branch take a third of the time of a binary search.
        x, view = np.ascontiguousarray(values[:, 1]), np.zeros(len(codes), np.uint8)
        for cut in self.cuts:
            view += (x >= cut).view(np.uint8)
        return partial(self.tally, codes, view.astype(np.int64))

    def _best_and_bins(self, values: Floats) -> tuple[Ints, Ints]:
        view = np.searchsorted(self.cuts, values[:, 1], "right")
        return (values[:, 1] > 0.5).astype(np.int64), self.view_bins.T[view]

    def tally(self, codes: Ints, view: Ints, weights: Ints | None = None) -> Counts:
        """Counts from rows, or from groups of ``weights`` rows, whose view is known."""
        views = self._views(codes, view, weights)
        cells = _tally(self._view_cells, views[:2].ravel(), (2, self.n_bins, OTHERS))
        return Counts(cells, views)

    def _membership_at(self, x: Floats) -> Bools:
        return np.column_stack([x < self.first_below, x >= self.second_from])

    @cached_property
    def _class_cuts(self) -> tuple[Floats, Floats]:
        regions = [self.first_below, self.second_from]
        return (
            np.union1d(np.array(self.edges[0]) + self.tolerance, regions),
            np.union1d(1 - np.array(self.edges[1]) - self.tolerance, regions),
        )

    @cached_property
    def _view_starts(self) -> Floats:
        return np.insert(self.cuts, 0, -np.inf)

    @cached_property
    def _view_cells(self) -> Ints:
        bins = np.array([[0], [self.n_bins]]) + self.view_bins
        return np.ravel(bins * OTHERS + self.view_membership.T[::-1])


@dataclass(frozen=True)
class SetBinning(Binning):
    """More than two classes, or a user's own scores.

    With s the score (``1 - p`` for probabilities), class c is in the set when
    s[c] <= ``limits[c]``. A row's bin is the number of ``class_cuts[true class]`` that are
    < s[true class]. Its view is c if its set is {c}; K + c if the set holds several classes and
    c has the lowest score of all classes (the first, on ties); and 2K if the set is empty.
    """

    from_probabilities: bool

    @cached_property
    def limits(self) -> Floats:
        return np.array([threshold + self.tolerance for threshold in self.thresholds])

    @cached_property
    def class_cuts(self) -> tuple[Floats, ...]:
        return tuple(
            np.union1d(np.array(edges) + self.tolerance, [limit])
            for edges, limit in zip(self.edges, self.limits, strict=True)
        )

    @property
    def n_bins(self) -> int:
        return max(map(len, self.class_cuts)) + 1

    @property
    def n_views(self) -> int:
        return 2 * self.n_classes + 1

    @cached_property
    def covered(self) -> Bools:
        last = [np.searchsorted(c, t) for c, t in zip(self.class_cuts, self.limits, strict=True)]
        return np.arange(self.n_bins) <= np.array(last)[:, None]

    def membership(self, values: Floats) -> Bools:
        return self._scores(values) <= self.limits

    def _counter(self, values: Floats, codes: Ints) -> "Tally":
        scores = self._scores(values)
        member = scores <= self.limits
        size = member.sum(axis=1)
        several = np.where(size > 1, self.n_classes + scores.argmin(axis=1), 2 * self.n_classes)
        view = np.where(size == 1, member.argmax(axis=1), several)
        rows = np.arange(len(codes))
        true_scores = scores[rows, codes]
        bins = np.zeros(len(codes), dtype=np.int64)
        for cuts in self._padded_cuts.T:
            bins += cuts[codes] < true_scores
        return partial(self.tally, codes, view, bins, size - member[rows, codes])

    def _best_and_bins(self, values: Floats) -> tuple[Ints, Ints]:
        scores = self._scores(values)
        # Among many classes, nearly every score lies beyond its class's last cut.
        bins = np.tile([len(cuts) for cuts in self.class_cuts], (len(scores), 1))
        rows, classes = np.nonzero(scores <= [cuts[-1] for cuts in self.class_cuts])
        near, below = scores[rows, classes], np.zeros(len(rows), np.int64)
        for cuts in self._padded_cuts.T:
            below += cuts[classes] < near
        bins[rows, classes] = below
        return scores.argmin(axis=1), bins

    def tally(
        self, codes: Ints, view: Ints, bins: Ints, others: Ints, weights: Ints | None = None
    ) -> Counts:
        """Counts from rows, or groups of ``weights`` rows. Unlabelled ones need only a view."""
        labelled = codes != UNLABELLED
        cell = (codes * self.n_bins + bins) * OTHERS + np.minimum(others, OTHERS - 1)
        shape = (self.n_classes, self.n_bins, OTHERS)
        cells = _tally(cell[labelled], None if weights is None else weights[labelled], shape)
        return Counts(cells, self._views(codes, view, weights))

    def _scores(self, values: Floats) -> Floats:
        return 1 - values if self.from_probabilities else values

    @cached_property
    def _padded_cuts(self) -> Floats:
        padded = np.full((self.n_classes, self.n_bins - 1), np.inf)
        for row, cuts in zip(padded, self.class_cuts, strict=True):
            row[: len(cuts)] = cuts
        return padded


def make_binning(
    thresholds: tuple[float, ...],
    edges: tuple[tuple[float, ...], ...],
    tolerance: float,
    own_scores: bool,
) -> LineBinning | SetBinning:
    if len(thresholds) == 2 and not own_scores:
        return LineBinning(thresholds, edges, tolerance)
    return SetBinning(thresholds, edges, tolerance, from_probabilities=not own_scores)


Tally = Callable[[Any], Counts]  # counts rows that are each taken so many times, by default once


def weigh(tally: Tally, codes: Ints, chances: Floats | None, rows: Ints | None = None) -> Counts:
    """The counts of rows, or of groups of so many ``rows``, with their labels' weights."""
    counts = tally(rows)
    if chances is None or not (chances < 1).any():
        return counts
    weights = label_weights(codes, chances)
    sums = [tally(weights**power * (1 if rows is None else rows)) for power in (1, 2)]
    cells, views = (
        np.array([c.cells for c in sums], float),
        np.array([c.views for c in sums], float),
    )
    heaviest = 1 / float(chances[chances > 0].min(initial=1))
    return replace(counts, weights=Weights(cells, views, heaviest))


def label_weights(codes: Ints, chances: Floats) -> Floats:
    return np.asarray(np.divide(1, chances, out=np.zeros(len(codes)), where=codes != UNLABELLED))


def _tally(index: Ints, weights: NDArray[Any] | None, shape: tuple[int, ...]) -> NDArray[Any]:
    # Weighted sums pass through float64, which is exact up to 9e15 rows.
    totals = np.bincount(index, weights, minlength=int(np.prod(shape)))
    is_whole = weights is None or weights.dtype.kind != "f"
    return totals.astype(np.int64 if is_whole else np.float64).reshape(shape)
