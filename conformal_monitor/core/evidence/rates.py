"""Bets that a rate exceeds a known limit. They need no reference rows."""

import numpy as np

from conformal_monitor.core.evidence.wealth import Wealth
from conformal_monitor.core.inputs import Floats, Ints

TILTS = np.array([0.25, 0.5, 1, 2])


def bet_on_rates(
    wealth: Wealth, window: int, stakes: Floats, limits: Floats, events: Ints, cases: Ints
) -> None:
    """A row of ``wealth`` for each rate. Factors have mean at most 1 up to its limit."""
    log_means = np.log1p(limits[:, None] * np.expm1(TILTS))
    log_factors = events[:, None] * TILTS - cases[:, None] * log_means
    wealth.bet(window, np.log(stakes / len(TILTS))[:, None], log_factors, events, cases)
