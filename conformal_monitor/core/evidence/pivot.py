"""Turning a window's counts into counts whose law is known exactly while nothing changes.

If a window's rows are exchangeable with the pool of earlier rows, its pivotal counts are
multinomial with whatever shares the caller fixed beforehand, and independent of the pivotal
counts of all other windows. That holds for any true shares, any ties and any size of pool.
If the rows have moved towards some bins, so have the pivotal counts.
"""

import math

import numpy as np
from scipy.special import betaincc, ndtri

from conformal_monitor.core.inputs import Floats, Ints

_ALWAYS_BY_ROW = 100
_NEVER_BY_ROW = 2_000
# Counts further than this many standard deviations from their mean have no mass in float64.
_REACH = 9
_MARGIN = 25  # further counts, for laws that are far from normal


def pivotal_counts(pool: Ints, window: Ints, shares: Floats, rng: np.random.Generator) -> Ints:
    """Stream x bin counts. Each stream, such as a class, is compared with its own pool."""
    cases = window.sum(axis=1)
    # Both ways are exact. By row loses less in small windows, and by bin in large ones.
    by_bin = (cases > _ALWAYS_BY_ROW) & (cases > np.minimum(pool.sum(axis=1), _NEVER_BY_ROW))
    counts = _by_row(pool, np.where(by_bin[:, None], 0, window), shares, rng)
    for stream in np.flatnonzero(by_bin):
        counts[stream] = _by_bin(pool[stream], window[stream], shares[stream], rng)
    return counts


def _by_row(pool: Ints, window: Ints, shares: Floats, rng: np.random.Generator) -> Ints:
    """Rank each row, in random order, among all rows so far: a uniform conformal p-value."""
    n_bins = window.shape[1]
    stream, bins = np.divmod(np.repeat(np.arange(window.size), window.ravel()), n_bins)
    order, tie_break = rng.random((2, len(bins)))
    bins = bins[np.argsort(stream + order)]
    other_streams = window.cumsum(axis=0) - window
    at_most = (bins[:, None] <= np.arange(n_bins)).cumsum(axis=0)
    at_most += (pool - other_streams).cumsum(axis=1)[stream]
    rows = np.arange(len(bins))
    below = np.where(bins > 0, at_most[rows, bins - 1], 0)
    rank = (below + tie_break * (at_most[rows, bins] - below)) / at_most[:, -1]
    landed = (shares.cumsum(axis=1)[stream, :-1] <= rank[:, None]).sum(axis=1)
    return np.bincount(stream * n_bins + landed, minlength=window.size).reshape(window.shape)


def _by_bin(pool: Ints, window: Ints, shares: Floats, rng: np.random.Generator) -> list[int]:
    """Bin after bin, map the hypergeometric count to the same quantile of a binomial."""
    levels, distances = _hypergeometric_levels(window, pool + window, rng.random(len(shares)))
    left = int(window.sum())
    counts = []
    for share, level, distance in zip(
        (shares / _from_here_on(shares))[:-1].tolist(), levels, distances, strict=False
    ):
        counts.append(_binomial_quantile(left, share, level, distance))
        left -= counts[-1]
    return [*counts, left]


def _from_here_on(values: Ints | Floats) -> Floats:
    return values[::-1].cumsum(dtype=np.float64)[::-1]


def _hypergeometric_levels(
    window: Ints, both: Ints, tie_breaks: Floats
) -> tuple[list[float], list[float]]:
    """Each count's randomised distribution function, and its distance in standard deviations."""
    drawn, total = _from_here_on(window), _from_here_on(both)
    share, outside = both / np.maximum(total, 1), total - both
    mean = drawn * share
    deviation = np.sqrt(mean * (1 - share) * (total - drawn) / np.maximum(total - 1, 1))
    reach = _REACH * deviation + _MARGIN
    first = np.maximum(np.maximum(drawn - outside, 0), np.floor(mean - reach))
    width = (np.minimum(np.minimum(drawn, both), np.ceil(mean + reach)) - first).astype(np.int64)

    # Bin x count, from the ratios of neighbouring masses. Counts past a bin's width have none.
    steps = np.arange(width.max())
    x, possible = first[:, None] + steps, steps < width[:, None]
    ratios = (both[:, None] - x) * (drawn[:, None] - x)
    ratios /= (x + 1) * ((outside - drawn + 1)[:, None] + x)
    log_mass = np.zeros((len(both), len(steps) + 1))
    np.log(ratios, out=log_mass[:, 1:], where=possible)
    log_mass.cumsum(axis=1, out=log_mass)
    mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
    mass[:, 1:] *= possible
    below = np.zeros((len(both), len(steps) + 2))
    mass.cumsum(axis=1, out=below[:, 1:])

    bins, offset = np.arange(len(both)), (window - first).astype(np.int64)
    at = np.clip(offset, 0, width)
    levels = (below[bins, at] + tie_breaks * mass[bins, at]) / below[:, -1]
    distances = (window - mean) / np.maximum(deviation, 1e-300)
    return np.where(at == offset, levels, offset > 0).tolist(), distances.tolist()


def _binomial_quantile(n: int, share: float, level: float, distance: float) -> int:
    """The smallest count whose distribution function reaches ``level``."""
    mean, deviation = n * share, math.sqrt(n * share * (1 - share))
    if not 0 < level < 1:
        # Impossible without a change. Keep the distance, so that a larger change counts for more.
        far, reach = round(mean + distance * deviation), _REACH * deviation + _MARGIN
        if level:
            return min(n, max(far, math.ceil(mean + reach)))
        return max(0, min(far, math.floor(mean - reach)))
    z = float(ndtri(level))
    count = min(n, max(0, round(mean + z * deviation + (1 - 2 * share) * (z * z - 1) / 6)))
    while count < n and betaincc(count + 1, n - count, share) < level:
        count += 1
    while count > 0 and betaincc(count, n - count + 1, share) >= level:
        count -= 1
    return count
