"""Clopper-Pearson intervals for true rates, and Beta-Binomial envelopes for future counts."""

from bisect import bisect_left
from dataclasses import asdict, dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd
from scipy.special import betainc, betaincc, betaincinv, ndtr

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.ssbc import check_count, check_share

_MOST_COUNTS_TO_ENUMERATE = 100_000
# A tail that equals its share exactly must not be lost to rounding.
_SLACK = 1e-12
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_NODE_LEVELS, _NODE_WEIGHTS = ndtr(_NODES), _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class Interval:
    """A confidence interval for a true rate, from ``count`` of ``total`` cases."""

    low: float
    high: float
    count: int
    total: int
    level: float

    def __repr__(self) -> str:
        return (
            f"<Interval {self.low:.1%} to {self.high:.1%} "
            f"({self.level * 100:g}%, from {self.count:,} of {self.total:,})>"
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([asdict(self)])


@dataclass(frozen=True)
class Envelope:
    """The range, ends included, in which a KPI's count out of ``m`` is expected.

    ``proxy`` marks an envelope from leave-one-out counts, which is a planning aid only.
    """

    low: int
    high: int
    m: int
    level: float
    proxy: bool = False

    def __contains__(self, count: int) -> bool:
        return self.low <= count <= self.high

    def __repr__(self) -> str:
        rates = f"{self.low / self.m:.1%} to {self.high / self.m:.1%}, " if self.m else ""
        return (
            f"<Envelope {self.low:,} to {self.high:,} of {self.m:,} "
            f"({rates}level {self.level * 100:g}%{', proxy' if self.proxy else ''})>"
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([asdict(self)])


def clopper_pearson(count: int, total: int, level: float = 0.95, worth: float = 1) -> Interval:
    """Each case is ``worth`` so much of an independent one."""
    tail = (1 - check_share("level", level)) / 2
    events, others = count * worth, (total - count) * worth
    low = float(betaincinv(events, others + 1, tail)) if events else 0.0
    high = float(betaincinv(events + 1, others, 1 - tail)) if others else 1.0
    return Interval(low, high, count, total, level)


def beta_binomial_envelope(
    count: float,
    total: float,
    m: int,
    level: float = 0.95,
    offset: float = 1,
    proxy: bool = False,
    shrinkage: float = 1,
) -> Envelope:
    """Equal tails of BetaBinomial(m, count + offset, total - count + offset).

    ``shrinkage`` multiplies both parameters, for rates that vary from window to window.
    """
    m = check_count("m", m, least=0)
    if not offset > 0:
        raise InputError(f"The prior offset must be positive, usually 1 or 0.5; got {offset!r}.")
    low, high = envelope_ends(count, total, m, check_share("level", level), offset, shrinkage)
    return Envelope(low, high, m, level, proxy)


def envelope_ends(
    count: float, total: float, m: int, level: float, offset: float = 1, shrinkage: float = 1
) -> tuple[int, int]:
    a, b = (count + offset) * shrinkage, (total - count + offset) * shrinkage
    return _equal_tails(a, b, m, (1 - level) / 2)


@lru_cache(maxsize=8192)
def _equal_tails(a: float, b: float, m: int, tail: float) -> tuple[int, int]:
    levels = (tail - _SLACK, 1 - tail - _SLACK)
    if m > _MOST_COUNTS_TO_ENUMERATE:
        below = partial(beta_binomial_cdf, m=m, a=a, b=b)
        low, high = (bisect_left(range(m), q, key=below) for q in levels)
        return low, high
    x = np.arange(m, dtype=float)
    log_mass = np.zeros(m + 1)
    np.cumsum(np.log((m - x) * (x + a) / ((x + 1) * (m - x - 1 + b))), out=log_mass[1:])
    cdf = np.exp(log_mass - log_mass.max()).cumsum()
    low, high = np.searchsorted(cdf / cdf[-1], levels).tolist()
    return low, high


def beta_binomial_cdf(x: int, m: int, a: float, b: float) -> float:
    """P(count <= x), which is P(rate < Beta(x + 1, m - x)), averaged over the narrower law."""
    if _variance(x + 1, m - x) < _variance(a, b):
        return float(_NODE_WEIGHTS @ betainc(a, b, betaincinv(x + 1, m - x, _NODE_LEVELS)))
    return float(_NODE_WEIGHTS @ betaincc(x + 1, m - x, betaincinv(a, b, _NODE_LEVELS)))


def _variance(a: float, b: float) -> float:
    return a * b / ((a + b) ** 2 * (a + b + 1))
