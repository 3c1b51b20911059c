"""How many labels a promise takes, and what level a number of labels buys."""

import math
from bisect import bisect_left
from dataclasses import replace
from numbers import Real

import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.ssbc import Request, check_count
from conformal_monitor.planning.sweep import DEFAULT_ALPHAS, Values, vary

_MOST_ROWS = 10_000_000
_ALPHA_STEPS = 1_000_000


def rows_needed(
    alpha: float = 0.1,
    delta: float = 0.1,
    window: int | None = None,
    method: str = "ssbc",
    *,
    slack: float | None = None,
    strict: bool = False,
) -> int:
    """The fewest calibration rows of one class for a request. An audit needs its own on top.

    Parameters
    ----------
    slack
        With the fewest rows that are feasible, the threshold is the largest score and the model
        defers a lot. With ``slack``, the rows at which the expected coverage is no more than this
        above ``1 - alpha``.

    Examples
    --------
    >>> cm.rows_needed(alpha=0.1, delta=0.1)
    22
    """
    request = Request(alpha, delta, window, method, strict)
    n = request.rows_needed()
    if slack is None:
        return n
    if not isinstance(slack, Real) or not slack > 0:
        raise InputError(f"slack must be a share above 0, such as 0.02; got {slack!r}.")
    wanted, reachable = request.alpha - slack, request.rank(_MOST_ROWS) / (_MOST_ROWS + 1)
    if reachable < wanted:
        raise InputError(
            f"Even {_MOST_ROWS:,} rows leave a slack of {request.alpha - reachable:.4f}. "
            f"Allow more slack{'' if window is None else ', or lengthen the window'}."
        )
    # The level is not monotone in n. But no count short of the next rank's rows can reach it.
    while request.rank(n) < (u := math.ceil(wanted * (n + 1) - 1e-9)):
        n = _rows_for_rank(request, u, n)
    return n


def level_map(
    n: int,
    alpha: Values = DEFAULT_ALPHAS,
    delta: Values = (0.01, 0.05, 0.1, 0.2),
    window: int | None = None,
    method: str = "ssbc",
    *,
    strict: bool = False,
) -> pd.DataFrame:
    """What each pair of alpha and delta deploys with ``n`` calibration rows of a class.

    The columns are ``alpha``, ``delta``, ``feasible``, ``u``, ``alpha_adjusted`` (the expected
    share of misses) and ``confidence``, and the feasibility boundary at that delta,
    ``smallest_alpha``, rounded up to six decimals.

    Examples
    --------
    >>> levels = cm.level_map(n=100, alpha=[0.01, 0.1], delta=[0.1])
    >>> levels.feasible.tolist()
    [False, True]
    """
    n = check_count("n", n, least=1)
    requests = vary(Request(window=window, method=method, strict=strict), alpha, delta)
    by_delta = {request.delta: request for request in requests}
    boundary = {delta: _smallest_alpha(request, n) for delta, request in by_delta.items()}
    points = [request.at(n, request.rank(n)) for request in requests]
    return pd.DataFrame(
        {
            "alpha": point.alpha,
            "delta": point.delta,
            "feasible": point.u > 0,
            "u": point.u,
            "alpha_adjusted": point.alpha_adjusted if point.u else math.nan,
            "confidence": point.confidence if point.u else math.nan,
            "smallest_alpha": boundary[point.delta],
        }
        for point in points
    )


def _rows_for_rank(request: Request, u: int, too_few: int) -> int:
    def enough(n: int) -> bool:
        return request.rank(n) >= u

    step = 1
    while not enough(too_few + step):
        too_few, step = too_few + step, 2 * step
    return too_few + bisect_left(range(too_few, too_few + step), True, key=enough)


def _smallest_alpha(request: Request, n: int) -> float:
    steps = range(1, _ALPHA_STEPS)
    first = bisect_left(
        steps, True, key=lambda s: replace(request, alpha=s / _ALPHA_STEPS).rank(n) > 0
    )
    return steps[first] / _ALPHA_STEPS if first < len(steps) else math.nan
