"""Turning a window's counts into counts whose law is known exactly while nothing changes.

If a window's rows are exchangeable with the pool of earlier rows, its pivotal counts are
multinomial with whatever shares the caller fixed beforehand, and independent of the pivotal
counts of all other windows. That holds for any true shares, any ties and any size of pool.
If the rows have moved towards some bins, so have the pivotal counts.
"""

import math

import numpy as np

from conformal_monitor.core.inputs import Floats, Ints

_ALWAYS_BY_ROW = 100
_NEVER_BY_ROW = 2_000
# Counts further than this many standard deviations from their mean have no mass in float64.
_REACH = 9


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
    both = pool + window
    left = int(window.sum())
    counts = []
    for count, drawn, inside, total, share, tie_break in zip(
        window[:-1].tolist(),
        _from_here_on(window).tolist(),
        both.tolist(),
        _from_here_on(both).tolist(),
        (shares / _from_here_on(shares)).tolist(),
        rng.random(len(shares)).tolist(),
        strict=False,
    ):
        level, distance = _hypergeometric_level(count, drawn, inside, total, tie_break)
        counts.append(_binomial_quantile(left, share, level, distance))
        left -= counts[-1]
    return [*counts, left]


def _from_here_on(values: Ints | Floats) -> Ints | Floats:
    return values[::-1].cumsum()[::-1]


def _hypergeometric_level(
    count: int, drawn: int, inside: int, total: int, tie_break: float
) -> tuple[float, float]:
    """The randomised distribution function at ``count``, and its distance in deviations."""
    least, most = max(0, drawn + inside - total), min(drawn, inside)
    if least == most:
        return tie_break, 0.0
    mean = drawn * inside / total
    deviation = math.sqrt(mean * (1 - inside / total) * (total - drawn) / (total - 1))
    first, x = _support(mean, deviation, least, most)
    cdf = _cdf((inside - x) * (drawn - x) / ((x + 1) * (total - inside - drawn + x + 1)))
    at = count - first
    level = cdf[at] + tie_break * (cdf[at + 1] - cdf[at]) if 0 <= at <= len(x) else float(at > 0)
    return level, (count - mean) / deviation


def _binomial_quantile(n: int, share: float, level: float, distance: float) -> int:
    mean, deviation = n * share, math.sqrt(n * share * (1 - share))
    first, x = _support(mean, deviation, 0, n)
    if level in (0, 1):
        # Impossible without a change. Keep the distance, so that a larger change counts for more.
        far = round(mean + distance * deviation)
        return min(n, max(far, first + len(x))) if level else max(0, min(far, first))
    cdf = _cdf((n - x) / (x + 1) * (share / (1 - share)))
    return first + int(np.searchsorted(cdf, level)) - 1


def _support(mean: float, deviation: float, least: int, most: int) -> tuple[int, Floats]:
    """The first count that has any mass, and all such counts but the last."""
    reach = _REACH * deviation + 25
    first = max(least, math.floor(mean - reach))
    return first, np.arange(first, min(most, math.ceil(mean + reach)), dtype=np.float64)


def _cdf(ratios: Floats) -> Floats:
    """From the ratios of neighbouring masses: the mass below each count, and then 1."""
    log_mass = np.zeros(len(ratios) + 1)
    np.log(ratios).cumsum(out=log_mass[1:])
    cdf = np.zeros(len(ratios) + 2)
    np.exp(log_mass - log_mass.max()).cumsum(out=cdf[1:])
    return cdf / float(cdf[-1])
