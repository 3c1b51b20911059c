"""Rows that come in groups, such as days, and what that costs a calibration.

The bound is Korn and Graubard's (1998) for a proportion in a clustered sample: the usual Beta law
at the number of independent rows that would give the same variance. It is an approximation.
"""

import base64
import json
import zlib
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import betainc, chdtrc, ndtri, stdtrit

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.intervals import beta_binomial_cdf
from conformal_monitor.core.ssbc import GridPoint, Request

# How long a group or a window is: a time, a number of rows, or None if only the user knows.
Span = timedelta | int | None

DAY = timedelta(days=1)

_MOST_BLOCKS = 60  # more groups are joined with their neighbours, which takes in slower changes
_CHANCE = 0.04  # groups count as unlike if independent rows would differ so much this rarely
_FEWEST_FOR_RUNS = 8
_STRONGEST_RUNS = 0.6  # a higher correlation of neighbours is a trend, which no caution covers
_RANKS_TRIED = 400


@dataclass(frozen=True)
class AuditGroups:
    """The counts of an audit's latest groups, in order, and the length of one.

    All its groups are as good as ``number`` equal ones. They ``differ`` if chance cannot be why.
    """

    counts: tuple[Counts, ...] = field(hash=False)
    span: Span
    number: float
    differ: bool

    def to_dict(self) -> Json:
        text = json.dumps([counts.to_dict() for counts in self.counts], separators=(",", ":"))
        span = self.span
        return {
            "counts": base64.b64encode(zlib.compress(text.encode())).decode(),
            "seconds": span.total_seconds() if isinstance(span, timedelta) else None,
            "rows": span if isinstance(span, int) else None,
            "number": self.number,
            "differ": self.differ,
        }

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        counts = json.loads(zlib.decompress(base64.b64decode(stored["counts"])))
        span = stored["rows"] if stored["seconds"] is None else timedelta(seconds=stored["seconds"])
        return cls(tuple(map(Counts.from_dict, counts)), span, stored["number"], stored["differ"])


def encode_groups(groups: Any, rows: int) -> Ints:
    """Each row's group as a number. Groups that can be sorted, such as dates, keep their order."""
    if np.ndim(groups) != 1 or len(groups) != rows:
        raise InputError(
            f"groups has shape {np.shape(groups)}, but there are {rows:,} rows. Give one value a "
            "row, such as its day."
        )
    codes = pd.factorize(pd.Series(groups), sort=True)[0]
    if (codes < 0).any():
        raise InputError(
            f"{int((codes < 0).sum()):,} rows have no group, first at position {codes.argmin()}. "
            "Fill them in, or leave those rows out."
        )
    return codes.astype(np.int64)


def even_groups(sizes: Any) -> float:
    """The number of equal groups that are as good as these."""
    sizes = np.asarray(sizes, dtype=float)
    return float(sizes.sum() ** 2 / max((sizes**2).sum(), 1))


def blocks(groups: Ints, span: Span) -> Ints:
    """The groups that a long-run rate rests on, numbered from 0: whole days, and not too many."""
    if isinstance(span, timedelta) and span < DAY:
        days = (groups * (span / DAY) + 1e-9).astype(np.int64)
        if even_groups(np.unique(days, return_counts=True)[1]) >= 1.5:
            groups = days
    found, numbers = np.unique(groups, return_inverse=True)
    return numbers // -(-max(len(found), 1) // _MOST_BLOCKS)


@dataclass(frozen=True, eq=False)
class GroupedScores:
    """One class's scores in rising order, and the block of each, numbered from 0 without gaps.

    ``weights`` are those of sampled labels.
    """

    scores: Floats
    block: Ints
    tolerance: float
    weights: Floats | None = None

    @classmethod
    def of(
        cls, scores: Floats, block: Ints, tolerance: float, weights: Floats | None = None
    ) -> "GroupedScores":
        order = np.argsort(scores)
        numbers = np.unique(block, return_inverse=True)[1][order]
        return cls(scores[order], numbers, tolerance, None if weights is None else weights[order])

    def chance_alike(self) -> float:
        """The p-value of "the blocks differ only by chance", from their mean normal scores."""
        return self._chance_alike(self._normal_scores)

    def allow_for(self, point: GridPoint, request: Request) -> GridPoint:
        """``point``, or the nearest more cautious one that keeps the promise on new groups."""
        if point.u == 0:
            return point
        sizes = np.bincount(self.block)
        missed = self.scores > self.scores[-point.u] + self.tolerance
        if min(self.chance_alike(), self._chance_alike(missed.astype(float))) > _CHANCE:
            return point
        ranks = np.unique(np.linspace(1, point.u, _RANKS_TRIED).round().astype(np.int64))
        # Lucky groups show too few misses and too little variation in them, so the variation is
        # also taken where the promise is just broken.
        misses = self._misses(np.append(ranks, max(round(point.alpha * point.n), point.u)))
        rates = misses.sum(axis=1) / point.n
        worth = self._worth(misses, rates, sizes)
        rates, worth = rates[:-1], np.minimum(worth[:-1], worth[-1])
        sure = np.minimum(worth * _allowance(request, sizes), point.n)
        kept = _confidence(request, rates, sure, point.n, len(sizes))
        at = int(np.flatnonzero(kept >= 1 - request.delta).max(initial=0))
        if request.method == "standard":  # it ignores delta
            at = len(ranks) - 1
        plain = request.at(point.n, int(ranks[at]))
        return replace(
            plain,
            confidence=min(plain.confidence, float(kept[at])),
            effective_n=max(round(min(worth[-1], point.n)), 1),
        )

    def weighted_point(self, request: Request, heaviest: float) -> GridPoint:
        """The least cautious rank that keeps the promise, by the effective size of the sample."""
        assert self.weights is not None
        rows, sizes = len(self.scores), np.bincount(self.block, self.weights)
        falling, cases = self.weights[::-1], sizes.sum()
        edge = int(np.searchsorted(falling.cumsum(), request.alpha * cases)) + 1
        ranks = np.unique(np.linspace(1, edge, _RANKS_TRIED).round().astype(np.int64))
        misses = self._misses(ranks)
        rates = misses.sum(axis=1) / cases
        # If the promise is broken, the misses that the sample lacks are likely its heaviest kind.
        lacking = np.maximum(request.alpha - rates, 0) * cases + heaviest
        seen = np.cumsum([falling, falling**2], axis=1)[:, ranks - 1]
        missed = (seen[1] + lacking * heaviest) / (seen[0] + lacking)
        covered = (falling**2).sum() / cases
        sure = cases / (missed * (1 - request.alpha) + covered * request.alpha)
        worth = sure[-1]
        if self.chance_alike() <= _CHANCE:
            worth = min(worth, self._worth(misses[-1:], rates[-1:], sizes)[0])
            sure = np.minimum(sure, worth * _allowance(request, sizes))
        kept = _confidence(request, rates, sure, sure.max(), len(sizes))
        is_kept = (
            rates <= request.alpha if request.method == "standard" else kept >= 1 - request.delta
        )
        at = int(np.flatnonzero(is_kept).max(initial=0))
        point = request.at(rows, int(ranks[at]))
        return replace(point, confidence=float(kept[at]), effective_n=max(round(worth), 1))

    @cached_property
    def _normal_scores(self) -> Floats:
        below, up_to = (np.searchsorted(self.scores, self.scores, s) for s in ("left", "right"))
        return np.asarray(ndtri((below + up_to) / (2 * len(self.scores))))

    def _chance_alike(self, values: Floats) -> float:
        sizes = np.bincount(self.block)
        if len(sizes) < 2 or not np.ptp(values):
            return 1.0
        sums = np.bincount(self.block, values - values.mean())
        return float(chdtrc(len(sizes) - 1, (sums**2 / sizes).sum() / values.var(ddof=1)))

    def _misses(self, ranks: Ints) -> Ints:
        """Rank x block: the rows that the threshold at each of the rising ranks leaves out."""
        limits = self.scores[-ranks] + self.tolerance
        first_missed_at = np.searchsorted(-limits, -self.scores, "right")
        shape = len(ranks) + 1, int(self.block.max()) + 1
        cells = np.bincount(
            first_missed_at * shape[1] + self.block, self.weights, shape[0] * shape[1]
        )
        return cells.reshape(shape).cumsum(axis=0)[:-1]

    def _worth(self, misses: Ints, rates: Floats, sizes: Any) -> Floats:
        """The independent rows whose miss rate would vary as much, by leaving out each block."""
        rows = sizes.sum()
        moves = (misses - rates[:, None] * sizes) / (rows - sizes)
        variance = (moves**2).sum(axis=1) * self._run_factor(sizes)
        return np.where(variance > 0, rates * (1 - rates) / np.maximum(variance, 1e-300), np.inf)

    def _run_factor(self, sizes: Ints) -> float:
        """How much runs of similar blocks add to the variance of a mean, if there are such runs."""
        if len(sizes) < _FEWEST_FOR_RUNS:
            return 1.0
        scores = self._normal_scores
        moves = np.bincount(self.block, scores - scores.mean()) / np.sqrt(np.bincount(self.block))
        correlation = float(moves[1:] @ moves[:-1] / (moves @ moves + 1e-300)) + 1 / len(sizes)
        if correlation < 1.3 / np.sqrt(len(sizes)):
            return 1.0
        correlation = min(correlation, _STRONGEST_RUNS)
        return float((1 + correlation) / (1 - correlation))


def _allowance(request: Request, sizes: Any) -> float:
    """Few groups show their own variance only roughly, which takes this share off their worth."""
    tail, freedom = min(request.delta, 0.25), max(even_groups(sizes) - 1, 1)
    return float((ndtri(tail) / stdtrit(freedom, tail)) ** 2)


def _confidence(request: Request, rates: Floats, worth: Floats, rows: float, groups: int) -> Floats:
    """The chance that the promise is kept, at each miss rate seen in ``worth`` independent rows."""
    if request.window is None:
        return np.asarray(betainc(rates * worth + 1, (1 - rates) * worth, request.alpha))
    # The next few cases come from a few groups of their own, whose luck adds to the calibration's.
    spanned = max(request.window * groups / rows, 1)
    worth = 1 / (1 / worth + (1 / worth - 1 / rows) * groups / spanned)
    allowed = request.misses_allowed(request.window)
    return np.array(
        [
            beta_binomial_cdf(allowed, request.window, rate * size + 1, (1 - rate) * size)
            for rate, size in zip(rates, worth, strict=True)
        ]
    )
