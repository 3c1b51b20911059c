"""Which order statistic of a class's calibration scores becomes its threshold."""

import math
from bisect import bisect_left
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy.special import betaincc

from conformal_monitor.core.errors import InfeasibleError, InputError

METHODS = ("ssbc", "standard", "dkwm")

# Beyond this many rows a near tie is settled on the cautious side, as fractions get slow.
_MOST_ROWS_FOR_FRACTIONS = 5_000
_NEAR_TIE = 1e-10


@dataclass(frozen=True)
class GridPoint:
    """A choice of threshold: the ``k``-th smallest of ``n`` scores, which is the ``u``-th largest.

    ``confidence`` is the chance that the threshold covers at least ``1 - alpha`` of future cases
    (of the next ``window`` cases, if that is set). ``u = 0`` means "always in the set".
    ``effective_n`` is the number of independent rows that the ``n`` are worth, if they come in
    groups that differ. ``confidence`` is then approximate.
    """

    n: int
    u: int
    alpha: float
    delta: float
    window: int | None
    confidence: float
    effective_n: int | None = None

    @property
    def k(self) -> int:
        return self.n + 1 - self.u

    @property
    def alpha_adjusted(self) -> float:
        return self.u / (self.n + 1)

    def __repr__(self) -> str:
        return (
            f"<GridPoint u={self.u}, k={self.k} of n={self.n}: "
            f"alpha_adjusted={self.alpha_adjusted:.4g}, confidence={self.confidence:.4f}>"
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame([asdict(self) | {"k": self.k, "alpha_adjusted": self.alpha_adjusted}])


@dataclass(frozen=True)
class Request:
    """One class's wish: cover ``1 - alpha`` of its cases, with confidence ``1 - delta``."""

    alpha: float = 0.1
    delta: float = 0.1
    window: int | None = None
    method: str = "ssbc"
    strict: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_share("alpha", self.alpha))
        object.__setattr__(self, "delta", check_share("delta", self.delta))
        if self.window is not None:
            object.__setattr__(self, "window", check_count("window", self.window, least=1))
        if self.method not in METHODS:
            raise InputError(f"Unknown method {self.method!r}. Use one of: {', '.join(METHODS)}.")

    def violation(self, n: int, u: int) -> float:
        """The chance that the ``u``-th largest of ``n`` scores covers less than requested."""
        if u == 0:
            return 0.0
        if self.window is None:
            return float(betaincc(u, n + 1 - u, self.alpha))
        return _beta_binomial_excess(n, u, self.window, self.misses_allowed(self.window))

    def rank(self, n: int) -> int:
        """The method's ``u`` for ``n`` rows; 0 if the request is infeasible."""
        if self.method == "standard":
            return math.floor(_decimal(self.alpha) * (n + 1))
        if n == 0 or not self._admits(n, 1):
            return 0
        if self.method == "dkwm":
            margin = math.sqrt(math.log(2 / self.delta) / (2 * n))
            return max(1, math.floor((self.alpha - margin) * (n + 1)))
        return bisect_left(range(1, n + 1), True, key=lambda u: not self._admits(n, u))

    def at(self, n: int, u: int) -> GridPoint:
        return GridPoint(n, u, self.alpha, self.delta, self.window, 1 - self.violation(n, u))

    def solve(self, n: int, label: object = None) -> GridPoint:
        u = self.rank(n)
        if u == 0:
            raise self._infeasible(n, label)
        return self.at(n, u)

    def rows_needed(self) -> int:
        """The fewest calibration rows for which the request is feasible."""
        enough = 1
        while not self._feasible(enough):
            enough *= 2
        return bisect_left(range(enough + 1), True, key=self._feasible)

    def _feasible(self, n: int) -> bool:
        if self.method == "standard":
            return self.rank(n) > 0
        return n > 0 and self._admits(n, 1)

    def misses_allowed(self, window: int) -> int:
        covered = (1 - _decimal(self.alpha)) * window
        return window - (math.floor(covered) + 1 if self.strict else math.ceil(covered))

    def _admits(self, n: int, u: int) -> bool:
        violation = self.violation(n, u)
        if abs(violation - self.delta) > _NEAR_TIE * self.delta:
            return violation <= self.delta
        if n > _MOST_ROWS_FOR_FRACTIONS:
            return False
        return self._exact_violation(n, u) <= _decimal(self.delta)

    def _exact_violation(self, n: int, u: int) -> Fraction:
        if self.window is None:
            top, bottom = _decimal(self.alpha).as_integer_ratio()
            ways = sum(math.comb(n, j) * top**j * (bottom - top) ** (n - j) for j in range(u))
            return Fraction(ways, bottom**n)
        largest = u + self.misses_allowed(self.window)
        rest = n + self.window - largest
        ways = sum(math.comb(largest, j) * math.comb(rest, n - j) for j in range(u))
        return Fraction(ways, math.comb(n + self.window, n))

    def _infeasible(self, n: int, label: object) -> InfeasibleError:
        needed = self.rows_needed()
        alphas = [step / 1000 for step in range(1, 1000)]
        first = bisect_left(alphas, True, key=lambda a: replace(self, alpha=a)._feasible(n))
        nearest = alphas[first] if first < len(alphas) else None
        subject = "There are" if label is None else f"Class {label!r} has"
        over = "" if self.window is None else f" over windows of {self.window}"
        remedies = f"Add {needed - n} more"
        if nearest is not None:
            remedies += f", or raise alpha to {nearest:g}"
        if label is not None:
            remedies += ", or put the class in every set with always_include"
        return InfeasibleError(
            f"{subject} {n} calibration rows, but alpha={self.alpha:g}, delta={self.delta:g}"
            f"{over} needs at least {needed}. {remedies}.",
            n,
            needed,
            nearest,
            label,
        )


def ssbc(
    n: int,
    alpha: float = 0.1,
    delta: float = 0.1,
    window: int | None = None,
    *,
    strict: bool = False,
) -> GridPoint:
    """Find the least cautious threshold rank that keeps a coverage promise.

    The Small-Sample Beta Correction (Zwart, 2026). If calibration and future scores are
    exchangeable, the ``k``-th smallest of ``n`` scores covers at least ``1 - alpha`` of future
    cases with probability at least ``1 - delta``.

    Parameters
    ----------
    window
        Make the promise about the next ``window`` cases rather than the long run.
    strict
        With a window, ask for more than ``(1 - alpha) * window`` covered cases, not at least.

    Raises
    ------
    InfeasibleError
        If even the largest score would not keep the promise.

    Examples
    --------
    >>> cm.ssbc(n=100, alpha=0.1, delta=0.1, window=100)
    <GridPoint u=6, k=95 of n=100: alpha_adjusted=0.05941, confidence=0.9044>
    """
    return Request(alpha, delta, window, strict=strict).solve(check_count("n", n, least=0))


def check_share(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        usual = 0.95 if name == "level" else 0.1
        raise InputError(f"{name} must be a number between 0 and 1, like {usual}; got {value!r}.")
    # Through text, so that a float32 0.1 means one tenth.
    return float(str(value)) if isinstance(value, np.floating) else float(value)


def check_count(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)


def _decimal(value: float) -> Fraction:
    """The number as the user wrote it: in floats, (1 - 0.45) * 100 exceeds 55."""
    return Fraction(repr(value))


def _beta_binomial_excess(n: int, u: int, window: int, allowed: int) -> float:
    """P(more than ``allowed`` of ``window`` new scores exceed the ``u``-th largest of ``n``).

    That happens when the ``u + allowed`` largest of all scores hold fewer than ``u`` calibration
    scores: a hypergeometric tail, whose spread stays small however long the window is.
    """
    largest, total = u + allowed, n + window
    share = n / total
    reach = 50 + 14 * math.sqrt(largest * share * (1 - share) * (1 - largest / total))
    first = max(0, largest - window, math.floor(largest * share - reach))
    last = min(n, largest, math.ceil(largest * share + reach))
    held = np.arange(first, last, dtype=float)
    steps = np.log((n - held) * (largest - held) / ((held + 1) * (window - largest + held + 1)))
    log_mass = np.concatenate([[0.0], np.cumsum(steps)])
    mass = np.exp(log_mass - log_mass.max())
    return float(mass[: max(0, u - first)].sum() / mass.sum())
