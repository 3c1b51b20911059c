"""Reducing a window's counts to the few figures that the window-level tests follow."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from conformal_monitor.core.binning import OTHERS, LineBinning, choose_edges
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.directions import (
    BETTER,
    FAR_TAIL,
    NARROWER,
    SET_SIZE_DIRECTIONS,
    TAIL,
    WIDER,
    WORSE,
    Direction,
    normal_scores,
)
from conformal_monitor.core.evidence.series import Reading, Scale
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.rule import Rule

MOST_EDGES = len(choose_edges(np.arange(1000.0)))
_TOGETHER = 0.25  # of the level goes to all classes at once


@dataclass(frozen=True)
class Aspect:
    """Something to average over a class's cases: its rise and its fall, with their weights."""

    wording: str
    rise: Direction
    rise_weight: float
    fall: Direction | None = None
    fall_weight: float = 0


# The normal score, its square, a miss, the score beyond its 95th percentile, and the set's size.
ASPECTS = (
    Aspect(
        "scores have moved by {move:.2g} standard deviations, where a window's own luck is about "
        "{luck:.2f}",
        WORSE,
        0.45,
        BETTER,
        0.08,
    ),
    Aspect(
        "the spread of scores is {now:.2f}, against {before:.2f} before", WIDER, 0.12, NARROWER, 0.1
    ),
    Aspect("{now:.1%} of cases were missed, against {before:.1%} before", TAIL, 0.1),
    Aspect("the weakest tail weighs {now:.2g}, against {before:.2g} before", FAR_TAIL, 0.15),
    Aspect(
        "a set holds {now:.2f} other classes, against {before:.2f} before",
        SET_SIZE_DIRECTIONS[0],
        0.15,
        SET_SIZE_DIRECTIONS[1],
        0.05,
    ),
)
SHIFT, SET_SIZE = 0, 4


@dataclass(frozen=True, eq=False)
class Figures:
    """Each aspect's mean for each class, and then for all classes at the calibration's mix.

    ``scores`` are the normal scores of the bins between a class's own edges, so they
    owe nothing to any threshold. ``shares`` are those of the calibration rows, like ``cells``.
    """

    rule: Rule
    scores: Floats
    shares: Floats

    @classmethod
    def of(cls, rule: Rule) -> Self:
        cells = rule.calibration_counts.weighed.cells[0]
        by_bin = _edge_bins(rule)[:, :, None] == np.arange(MOST_EDGES + 1)
        coarse = np.einsum("cb,cbe->ce", cells.sum(axis=2), by_bin) + 0.5 * by_bin.any(axis=1)
        coarse = np.maximum(coarse / coarse.sum(axis=1, keepdims=True), 1e-12)
        scores = normal_scores(coarse / coarse.sum(axis=1, keepdims=True))
        shares = cells + 0.5 / cells[0].size
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        return cls(rule, np.nan_to_num(scores), shares)

    @property
    def aspects(self) -> tuple[Aspect, ...]:
        # With two classes the size of the set follows from the score.
        return ASPECTS[:SET_SIZE] if isinstance(self.rule.binning, LineBinning) else ASPECTS

    @cached_property
    def scale(self) -> Scale:
        mean = self._mean(self._values)
        centred = self._values - mean[:, :, None, None]
        variance, third = (self._with_all(self._mean(centred**power)) for power in (2, 3))
        mean, variance = np.maximum(self._with_all(mean), 1e-6), np.maximum(variance, 1e-6)
        counted = np.tile(np.arange(len(self.aspects)) != SHIFT, len(self.scores) + 1)
        skew = np.clip(third * mean / variance**2, 1, 3)
        return Scale(np.where(counted, variance / mean, variance), skew, counted)

    @cached_property
    def weights(self) -> Floats:
        """Rise and fall x figure: each test's part of the level."""
        own = np.array([(aspect.rise_weight, aspect.fall_weight) for aspect in self.aspects]).T
        n_classes = len(self.scores)
        streams = np.append(np.full(n_classes, (1 - _TOGETHER) / n_classes), _TOGETHER)
        return np.asarray(np.kron(streams, own / own.sum()))

    def read(self, counts: Counts) -> Reading:
        """The one place where a window becomes figures. Sampled labels count by their weights."""
        weights = counts.cells if counts.weights is None else counts.weights.cells[0]
        totals = weights.sum(axis=(1, 2), keepdims=True)
        shares = np.where(totals > 0, weights / np.maximum(totals, 1), self.shares)
        means = np.einsum("cabo,cbo->ca", self._values, shares)
        cases = totals[:, 0] / self._design_effects(counts)
        together = cases.any() / (self._mix**2 @ (1 / np.maximum(cases, 1)))
        return Reading(self._with_all(means), np.append(cases, together))

    def continuing(self, earlier: Self) -> tuple[Self, Ints]:
        """These figures, made to agree with an earlier rule's where they can, and which do."""
        pairs = zip(self.rule.by_class, earlier.rule.by_class, strict=True)
        same = np.array([(a.threshold, a.edges) == (b.threshold, b.edges) for a, b in pairs])
        same &= self.rule.tolerance == earlier.rule.tolerance
        figures = np.repeat(np.append(same, same.all())[:, None], len(self.aspects), axis=1)
        figures[:, SET_SIZE:] = same.all()  # it depends on every threshold
        scores = np.where(same[:, None], earlier.scores, self.scores)
        return replace(self, scores=scores), np.flatnonzero(figures)

    def _design_effects(self, counts: Counts) -> Floats:
        """Class x aspect: the cases that sampled labels need in order to say what one case says."""
        if counts.weights is None:
            return np.ones(self._values.shape[:2])
        sums, squares = counts.weights.cells
        heaviest = np.full(sums.shape, counts.weights.heaviest)
        typical = np.divide(squares, sums, out=heaviest, where=sums > 0)
        moves = (self._values - self._mean(self._values)[:, :, None, None]) ** 2 + 1e-12
        return self._mean(moves * typical[:, None]) / self._mean(moves)

    @cached_property
    def _values(self) -> Floats:
        """Class x aspect x bin x other classes in the set."""
        z = np.take_along_axis(self.scores, _edge_bins(self.rule), axis=1)[:, :, None]
        missed = ~self.rule.binning.covered[:, :, None]
        values = z, z**2, missed, np.maximum(z - 1.645, 0), np.arange(OTHERS)
        shaped = [np.broadcast_to(value, self.shares.shape) for value in values]
        return np.stack(shaped[: len(self.aspects)], axis=1)

    @cached_property
    def _mix(self) -> Floats:
        cases = np.array([entry.n for entry in self.rule.by_class], dtype=float)
        return np.asarray(cases / cases.sum())

    def _mean(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("cabo,cbo->ca", values, self.shares))

    def _with_all(self, by_class: Floats) -> Floats:
        return np.append(by_class, self._mix @ by_class)


def _edge_bins(rule: Rule) -> Ints:
    """Class x bin: the number of the class's own edges that lie below the bin."""
    binning = rule.binning
    own = [np.array(edges) for edges in binning.edges]
    below = np.array([np.full(binning.n_bins, len(edges)) for edges in own])
    if isinstance(binning, LineBinning):
        starts = np.insert(binning.cuts, 0, -np.inf)[:, None]
        below[0, binning.view_bins[0]] = (own[0] + binning.tolerance <= starts).sum(axis=1)
        below[1, binning.view_bins[1]] = (1 - own[1] - binning.tolerance > starts).sum(axis=1)
        return below
    for row, edges, cuts in zip(below, own, binning.class_cuts, strict=True):
        row[: len(cuts)] = np.searchsorted(edges + binning.tolerance, cuts)
    return below
