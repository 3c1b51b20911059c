"""The drift test: are a window's rows still exchangeable with the earlier ones?"""

import math
from collections.abc import Sequence

import numpy as np

from conformal_monitor.core.evidence.directions import Bets
from conformal_monitor.core.evidence.pivot import pivotal_counts
from conformal_monitor.core.evidence.wealth import Run, Wealth, decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints, Label

_STEPS = np.linspace(0, 1, 4)  # sizes of change, from the largest to the smallest, on a log scale
_LARGEST_PER_ROW = 1.5  # in standard deviations
_LARGEST_PER_WINDOW = 4.5  # enough to fire in one window
_SMALLEST_PER_POOL = 4.0  # a smaller change is absorbed by the pool before it can be shown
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
        cases = counts.sum(axis=1)
        marked = self._marked(counts)
        self.wealth.bet(
            window,
            np.log(bets.weights * (stake / len(_STEPS)))[:, None],
            log_factors(bets, pivotal, self.pool.sum(axis=1)),
            marked,
            np.append(
                np.repeat(cases, len(bets.directions)), [cases.sum()] * len(bets.joint)
            ).astype(np.int64),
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
        earlier = int(self.pool[list(moves)].sum()) - run.cases
        marked_earlier = int(self._marked(self.pool)[run.row]) - run.marked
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

    def _marked(self, counts: Ints) -> Ints:
        """For each bet, the rows in the bins that it favours."""
        marked = ((self.bets.shapes > 0) * counts[:, None]).sum(axis=2)
        together = marked[np.arange(len(counts)), self.bets.joint].sum(axis=1)
        return np.append(marked, together)


def log_factors(bets: Bets, pivotal: Ints, pooled: Ints) -> Floats:
    """Bet x size: the log likelihood ratio of the tilted shares to the plain ones."""
    cases = pivotal.sum(axis=1)
    kept = np.sqrt(pooled / np.maximum(pooled + cases, 1))  # of a change, in the pivotal counts
    alone = _sizes(cases * kept**2, pooled)
    together = _sizes(np.sum(cases * kept**2, keepdims=True), pooled.sum(keepdims=True))
    sizes = np.stack([alone, np.broadcast_to(together, alone.shape)]) * kept[:, None]
    tilts = sizes[:, :, None, :]  # alone or together, stream, direction, size
    top = bets.shapes.max(axis=2, keepdims=True)
    shapes = bets.shapes - top
    means = np.exp(tilts[..., None] * shapes[:, :, None]) @ bets.shares[:, None, :, None]
    factors = tilts * (shapes @ pivotal[:, :, None]) - cases[:, None, None] * np.log(means[..., 0])
    joint = factors[1][np.arange(len(cases)), bets.joint].sum(axis=1)
    return np.concatenate([factors[0].reshape(-1, len(_STEPS)), joint])


def _sizes(cases: Floats, pooled: Ints) -> Floats:
    """The changes worth betting on, in standard deviations of one row."""
    largest = _LARGEST_PER_WINDOW / np.sqrt(
        np.maximum(cases, math.pow(_LARGEST_PER_WINDOW / _LARGEST_PER_ROW, 2))
    )
    span = np.clip(largest * np.sqrt(pooled) / _SMALLEST_PER_POOL, 2, _WIDEST_RANGE)
    return np.asarray(largest[:, None] / span[:, None] ** _STEPS)
