"""The kinds of change that the drift test bets on, fixed by the calibration rows alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from conformal_monitor.core.inputs import Floats, Ints

_PRIOR_ROWS = 0.5  # gives empty bins a share, so that rows beyond all calibration scores stand out


@dataclass(frozen=True)
class Direction:
    """A way for rows to move between bins, as a function of the bins' normal scores.

    ``weight`` is its part of the stake; ``change`` and ``where`` put it into words.
    """

    shape: Callable[[Floats], Floats]
    weight: float
    change: str
    where: str


_WEAK, _STRONG = "on the weak side", "on the strong side"
WORSE = Direction(lambda z: z, 0.42, "is less sure of", _WEAK)
BETTER = Direction(lambda z: -z, 0.1, "is surer of", _STRONG)
WIDER = Direction(lambda z: z**2, 0.14, "varies more on", "at the extremes")
NARROWER = Direction(lambda z: -(z**2), 0.07, "varies less on", "near the middle")
TAIL = Direction(lambda z: np.maximum(z, 1.1), 0.12, "fails more often on", "in the weak tail")
FAR_TAIL = Direction(
    lambda z: np.maximum(z, 1.7), 0.15, "is far off more often on", "in the weakest tail"
)
SCORE_DIRECTIONS = (
    WORSE,
    BETTER,
    WIDER,
    NARROWER,
    TAIL,
    FAR_TAIL,
    Direction(lambda z: z + z**2 / 3, 0.1, WORSE.change, _WEAK),
    Direction(lambda z: z - z**2 / 2, 0.07, WORSE.change, _WEAK),
    Direction(lambda z: -z + z**2 / 2, 0.04, BETTER.change, _STRONG),
    Direction(lambda z: -z - z**2 / 2, 0.05, BETTER.change, _STRONG),
)
SET_SIZE_DIRECTIONS = (
    Direction(lambda z: z, 0.7, "gives larger sets to", "in the larger sets"),
    Direction(lambda z: -z, 0.3, "gives smaller sets to", "in the smaller sets"),
)

# With two classes, opposite moves of the two scores are one move of the probability.
_OPPOSED = ((WORSE, BETTER), (BETTER, WORSE))
_OPPOSED_WEIGHT = 0.12
_JOINT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Bets:
    """Bets on each stream (usually a class) alone, followed by bets on all streams at once.

    Attributes
    ----------
    shares
        Stream x bin: the law of the pivotal counts.
    shapes
        Stream x direction x bin, with mean 0 and variance 1 under ``shares``.
    joint
        Joint bet x stream: the direction in which each stream moves.
    weights
        Each bet's part of the stake.
    """

    directions: Sequence[Direction]
    shares: Floats
    shapes: Floats
    joint: Ints
    weights: Floats

    @classmethod
    def on(cls, calibration: Ints, directions: Sequence[Direction]) -> Self:
        """From the calibration rows' counts, stream x bin."""
        shares = calibration.astype(np.float64) + _PRIOR_ROWS
        shares /= shares.sum(axis=1, keepdims=True)
        scores = normal_scores(shares)
        shapes = np.stack([direction.shape(scores) for direction in directions], axis=1)
        shapes -= (shapes * shares[:, None]).sum(axis=2, keepdims=True)
        spread = np.sqrt((shapes**2 * shares[:, None]).sum(axis=2, keepdims=True))
        shapes = np.where(spread > 1e-9, shapes / np.maximum(spread, 1e-9), 0)

        n_streams = len(shares)
        alone = np.array([direction.weight for direction in directions])
        alone /= alone.sum()
        if n_streams == 1:
            return cls(directions, shares, shapes, np.empty((0, 1), dtype=np.int64), alone)
        joint = [[index] * n_streams for index in range(len(directions))]
        together = alone
        if n_streams == 2 and WORSE in directions:
            joint += [[directions.index(direction) for direction in pair] for pair in _OPPOSED]
            together = np.append(alone, [_OPPOSED_WEIGHT] * len(_OPPOSED))
        weights = np.append(
            np.tile(alone, n_streams) * (1 - _JOINT_SHARE) / n_streams,
            together * _JOINT_SHARE / together.sum(),
        )
        return cls(directions, shares, shapes, np.array(joint), weights)

    @cached_property
    def log_weights(self) -> Floats:
        return np.log(self.weights)[:, None]

    @cached_property
    def lowered(self) -> Floats:
        """The shapes with their peak at 0, so that tilting by them cannot overflow."""
        return np.asarray(self.shapes - self.shapes.max(axis=2, keepdims=True))

    def add_up(self, values: NDArray[Any]) -> NDArray[Any]:
        """From values by stream and direction, their sum for each joint bet."""
        return np.asarray(values[np.arange(len(values)), self.joint].sum(axis=1))

    def tally(self, counts: Ints) -> tuple[Ints, Ints]:
        """For each bet, the rows in the bins that it favours, and all rows that it is about."""
        sums = counts[:, None, None] @ self._masks
        marked, cases = np.concatenate([sums.reshape(-1, 2), self.add_up(sums[:, :, 0])]).T
        return marked, cases

    @cached_property
    def _masks(self) -> Ints:
        favoured = self.shapes > 0
        return np.stack([favoured, np.ones_like(favoured)], axis=-1).astype(np.int64)

    def moves(self, row: int) -> dict[int, int]:
        """The streams that a bet is about, each with the position of its direction."""
        stream, direction = divmod(row, len(self.directions))
        if stream < len(self.shares):
            return {stream: direction}
        return dict(enumerate(self.joint[row - len(self.shares) * len(self.directions)].tolist()))


def normal_scores(shares: Floats) -> Floats:
    """The mean of a standard normal over each bin's range of quantiles."""
    inner = np.exp(-(ndtri(shares.cumsum(axis=1)[:, :-1]) ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(-np.diff(inner, axis=1, prepend=0, append=0) / shares)
