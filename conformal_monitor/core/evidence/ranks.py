"""What the order of the windows alone says of the latest run. It holds for any law of windows."""

from functools import cache

import numpy as np
from scipy.special import gammaln

from conformal_monitor.core.inputs import Bools, Floats

_TILTS = np.geomspace(1e-3, 12, 32)[:, None]


def pairs_lost(values: Floats, present: Bools, inside: Bools) -> Floats:
    """Mann and Whitney's count, by column: how often a window outside the run beats one inside."""
    higher = np.where(present, -values, np.inf).argsort(axis=0, kind="stable").argsort(axis=0)
    inside = inside & present
    k = inside.sum(axis=0)
    return np.asarray((higher * inside).sum(axis=0) - k * (k - 1) / 2)


def chance_of_losing_so_few(lost: Floats, inside: Floats, outside: Floats) -> Floats:
    """Chernoff's bound on that count's exact law, which it meets when no pair is lost."""
    k, m = inside.astype(np.int64), outside.astype(np.int64)
    products = _log_products(int((k + m).max()) | 255)
    generating = products[:, k + m] - products[:, k] - products[:, m]
    orders = gammaln(k + m + 1) - gammaln(k + 1) - gammaln(m + 1)
    return np.asarray(np.exp(np.minimum((generating + _TILTS * lost).min(axis=0) - orders, 0)))


@cache
def _log_products(most: int) -> Floats:
    """Tilt x n: the log of (1 - q)(1 - q^2)...(1 - q^n), with q = exp(-tilt)."""
    terms = np.log(-np.expm1(-_TILTS * np.arange(1, most + 1)))
    return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
