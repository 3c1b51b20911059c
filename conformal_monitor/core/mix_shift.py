"""What a change in the scores alone says about the classes of rows that have no label.

If the class mix has changed, each score stands for other class shares than it did. If only the
inputs have, it stands for the same. The two can look alike, so each is believed as far as it
explains how the rows are spread over the standings.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, logit

from conformal_monitor.core.inputs import Floats, Ints

# A grid for a change that is standard normal beforehand, and finest where the change is small.
_STEPS = np.sinh(np.linspace(-3.3, 3.3, 21)) / 3.3
# Large windows tell steps apart that are closer, so these shares of a gap are tried near the best.
_CLOSER = np.array([-0.5, -0.375, -0.25, -0.125, 0.125, 0.25, 0.375, 0.5])
# New inputs move the log odds by about half their deviation, and may narrow or widen them.
_MOVE, _WIDENINGS = 0.5, (-0.15, 0.0, 0.15)
_LEAST_FIT = 0.01


class Shares(NamedTuple):
    """Each class's share of each standing, and a deviation by which all of them may be off."""

    expected: Floats
    doubt: Floats

    @classmethod
    def exactly(cls, shares: Floats) -> Self:
        return cls(shares, np.zeros_like(shares))


class _Fit(NamedTuple):
    """Each is step x class. A distance is a chi-square, and a chance is that beforehand."""

    steps: Floats
    distances: Floats
    chances: Floats

    def belief(self, least_distance: Floats) -> Floats:
        return np.asarray(self.chances * np.exp((least_distance - self.distances) / 2))


def shares_under_new_mix(rows: Ints, past: Floats, usual: Floats) -> Shares:
    """All arguments are class x standing.

    ``rows`` are the window's, ``past`` the labelled ones, and ``usual`` the class's share of those.
    """

    def by_mix(steps: Floats) -> Floats:
        return np.asarray(usual * np.exp(steps) + 1 - usual)

    def by_inputs(steps: Floats, widening: float) -> Floats:
        return np.asarray(np.exp(_MOVE * steps * place + widening * place**2))

    mix = _fit(rows, past, by_mix)
    noise = _noise(rows, past, _expected(rows, past, by_mix(_STEPS[:, None, None])))
    freedom = np.maximum((noise / (noise + 1)).sum(axis=2).mean(axis=0) - 2, 1)
    fits = chdtrc(freedom, mix.distances.min(axis=0)) > _LEAST_FIT
    if not fits.any():
        return Shares.exactly(usual)
    place = _standard_log_odds(usual, past)
    inputs = [_fit(rows, past, partial(by_inputs, widening=own)) for own in _WIDENINGS]
    least = np.min([fit.distances for fit in (mix, *inputs)], axis=(0, 1))
    for_mix = mix.belief(least)[..., None]
    for_inputs = np.mean([fit.belief(least).sum(axis=0) for fit in inputs], axis=0)[:, None]
    moved = usual * np.exp(mix.steps[..., None]) / by_mix(mix.steps[..., None])
    belief = for_mix.sum(axis=0) + for_inputs
    shares = ((for_mix * moved).sum(axis=0) + for_inputs * usual) / belief
    squares = (for_mix * (moved - shares) ** 2).sum(axis=0) + for_inputs * (usual - shares) ** 2
    return Shares(np.where(fits[:, None], shares, usual), fits[:, None] * np.sqrt(squares / belief))


def _fit(rows: Ints, past: Floats, tilt: Callable[[Floats], Floats]) -> _Fit:
    """How well the past explains the rows, once each standing is multiplied by a step's tilt."""

    def distances(steps: Floats) -> Floats:
        expected = _expected(rows, past, tilt(steps[..., None]))
        return np.asarray(((rows - expected) ** 2 / (_noise(rows, past, expected) + 1)).sum(axis=2))

    coarse = np.repeat(_STEPS[:, None], len(rows), axis=1)
    far = distances(coarse)
    best = far.argmin(axis=0)
    fine = _STEPS[best] + _CLOSER[:, None] * np.gradient(_STEPS)[best]
    steps, found = np.vstack([coarse, fine]), np.vstack([far, distances(fine)])
    order = steps.argsort(axis=0)
    steps, found = (np.take_along_axis(own, order, axis=0) for own in (steps, found))
    return _Fit(steps, found, np.exp(-(steps**2) / 2) * np.gradient(steps, axis=0))


def _expected(rows: Ints, past: Floats, tilts: Floats) -> Floats:
    tilted = (past + 0.5 * (rows > 0)) * tilts
    return np.asarray(tilted * rows[0].sum() / tilted.sum(axis=2, keepdims=True))


def _noise(rows: Ints, past: Floats, expected: Floats) -> Floats:
    middle = (expected + rows) / 2
    return np.asarray(middle + middle**2 / (past + 1))


def _standard_log_odds(usual: Floats, past: Floats) -> Floats:
    weights = past / past.sum(axis=1, keepdims=True)
    log_odds = logit(np.clip(usual, 0.002, 0.998))
    log_odds -= (weights * log_odds).sum(axis=1, keepdims=True)
    deviation = np.sqrt((weights * log_odds**2).sum(axis=1, keepdims=True))
    return np.asarray(np.clip(log_odds / (deviation + 1e-9), -3, 3))
