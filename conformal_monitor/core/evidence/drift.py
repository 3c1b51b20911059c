"""The drift test: are a window's rows still exchangeable with the earlier ones?"""

import math
from collections.abc import Sequence

import numpy as np

from conformal_monitor.core.evidence.directions import Bets
from conformal_monitor.core.evidence.pivot import pivotal_counts
from conformal_monitor.core.evidence.wealth import Run, Wealth, decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints, Label

_STEPS = np.linspace(0, 1, 5)  # sizes of change, from the largest to the smallest, on a log scale
_LARGEST_PER_ROW = 1.0  # in standard deviations
_LARGEST_PER_WINDOW = 4.0  # enough to fire in one window
_SMALLEST_PER_POOL = 5.5  # a smaller change is absorbed by the pool before it can be shown
_WIDEST_RANGE = 12


class DriftTest:
    """Likelihood ratios on the pivotal counts. Their sizes depend on numbers of cases only."""

    def __init__(self, bets: Bets, pool: Ints | None = None) -> None:
        self.bets = bets
        self.pool = np.zeros(bets.shares.shape, dtype=np.int64) if pool is None else pool
        self.wealth = Wealth(len(bets.weights), len(_STEPS))

    def update(self, counts: Ints, window: int, stake: float, rng: np.random.Generator) -> None:
        """Bet on a window's stream x bin counts, then add them to the pool."""
        bets = self.bets
        pivotal = pivotal_counts(self.pool, counts, bets.shares, rng)
        self.wealth.bet(
            window,
            bets.log_weights + math.log(stake / len(_STEPS)),
            log_factors(bets, pivotal, self.pool.sum(axis=1)),
            *bets.tally(counts),
        )
        self.pool = self.pool + counts

    def explain(self, classes: Sequence[Label]) -> tuple[Run, str]:
        """The leading bet's run, and what it saw as a clause."""
        run = self.wealth.run()
        moves = self.bets.moves(run.row)
        directions = [self.bets.directions[position] for position in moves.values()]
        first, last = directions[0], directions[-1]
        if len(moves) == 1:
            change, where = f"{first.change} class {classes[next(iter(moves))]}", first.where
        elif first is last:
            change, where = f"{first.change} the classes as a whole", first.where
        else:
            change = f"{first.change} class {classes[0]} and {last.change} class {classes[1]}"
            where = "on that side"
        marked, cases = (int(total[run.row]) for total in self.bets.tally(self.pool))
        marked_earlier, earlier = marked - run.marked, cases - run.cases
        before = f", against {marked_earlier / earlier:.1%} before" if earlier else ""
        return run, (
            f"the model {change} since window {run.onset}: {run.marked / max(run.cases, 1):.1%} "
            f"of {run.cases:,} cases were {where}{before}"
        )

    def state(self) -> Json:
        return {"pool": encode(self.pool)} | self.wealth.state()

    def restore(self, state: Json) -> None:
        self.pool = decode(state["pool"]).reshape(self.pool.shape)
        self.wealth.restore(state)


def log_factors(bets: Bets, pivotal: Ints, pooled: Ints) -> Floats:
    """Bet x size: the log likelihood ratio of the tilted shares to the plain ones."""
    cases = pivotal.sum(axis=1)
    sizes = _sizes(cases, pooled)  # stream x size, first for bets alone and then for joint ones
    n_streams, n_directions, n_bins = bets.lowered.shape
    tilts = sizes[:, :, None] * bets.lowered.reshape(n_streams, 1, -1)
    means = np.exp(tilts).reshape(n_streams, -1, n_bins) @ bets.shares[:, :, None]
    log_means = np.log(means).reshape(n_streams, -1, n_directions).transpose(0, 2, 1)
    factors = (bets.lowered @ pivotal[:, :, None]) * sizes[:, None]
    factors -= cases[:, None, None] * log_means
    alone, together = factors[..., : len(_STEPS)], factors[..., len(_STEPS) :]
    return np.concatenate([alone.reshape(-1, len(_STEPS)), bets.add_up(together)])


def _sizes(cases: Ints, pooled: Ints) -> Floats:
    """The changes worth betting on, in standard deviations of one pivotal row."""
    kept = pooled / np.maximum(pooled + cases, 1)  # a small pool shows only part of a change
    scales = np.empty((2, len(cases), 2))
    scales[0, :, 0], scales[1, :, 0] = cases * kept, pooled
    scales[:, :, 1] = scales[:, :, 0].sum(axis=1, keepdims=True)
    in_window, in_pool = np.sqrt(scales)[..., None]
    largest = _LARGEST_PER_WINDOW / np.maximum(in_window, _LARGEST_PER_WINDOW / _LARGEST_PER_ROW)
    span = np.minimum(np.maximum(largest * in_pool / _SMALLEST_PER_POOL, 2), _WIDEST_RANGE)
    return np.asarray((largest / span**_STEPS).reshape(len(cases), -1) * np.sqrt(kept)[:, None])
