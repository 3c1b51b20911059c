"""Bets that a rate exceeds a known limit. They need no reference rows."""

import numpy as np

from conformal_monitor.core.evidence.wealth import Wealth
from conformal_monitor.core.inputs import Floats, Ints

TILTS = np.array([0.25, 0.5, 1, 2])
_RISKED = np.array([0.1, 0.3, 0.6, 0.9])  # of the money, on one window
_FULL_WINDOW = 1.25  # times the usual cases
_BOLDEST = 3.5  # times the smallest plain bet, which keeps size * limit below 1
_MOST_AT_RISK = 0.8  # of the money, on one label of the heaviest weight


def bet_on_rates(
    wealth: Wealth, window: int, stakes: Floats, limits: Floats, events: Ints, cases: Ints
) -> None:
    """A row of ``wealth`` for each rate. Factors have mean at most 1 up to its limit."""
    log_means = np.log1p(limits[:, None] * np.expm1(TILTS))
    log_factors = events[:, None] * TILTS - cases[:, None] * log_means
    wealth.bet(window, np.log(stakes / len(TILTS))[:, None], log_factors, events, cases)


def bet_on_window_rates(
    wealth: Wealth,
    window: int,
    stakes: Floats,
    limits: Floats,
    rates: Floats,
    cases: Floats,
    usual_cases: Floats,
    together: float = 1,
) -> None:
    """The same, however the cases of a window depend on each other.

    A window counts by its cases, up to a little more than the earlier ones' ``usual_cases``.
    Windows that may share their luck, so many ``together``, count as one: by their geometric mean.
    """
    weights = np.minimum(cases / np.maximum(_FULL_WINDOW * usual_cases, 1), 1)
    log_factors = np.log1p((weights * (rates / limits - 1))[:, None] * _RISKED) / together
    marked, total = (np.rint(own).astype(np.int64) for own in (rates * cases, cases))
    wealth.bet(window, np.log(stakes / len(_RISKED))[:, None], log_factors, marked, total)


def bet_on_weighted_rates(
    wealth: Wealth,
    window: int,
    stakes: Floats,
    limits: Floats,
    sums: Floats,
    heaviest: float,
    presumed: Floats | None = None,
) -> None:
    """The same for sampled labels. ``sums`` is rate x (weights, their squares) x (events, others).

    A label of weight w multiplies the money by 1 + size * w * (event - limit), whose mean is 1 at
    the limit. The two sums bound that product from below, exactly if each side has one weight.

    ``presumed`` replaces the others of the first rates by rows that need no label: how many rows
    are presumed to be others, and the two sums over those whose label says that they are no case.
    Such a row costs size * limit, and its label refunds w times that. The mean is the same, but
    no label can lose much, so the bets may be larger.
    """
    limit, plain = limits[:, None], np.expm1(TILTS[[0, -1]])
    smallest, largest = (plain / (1 + limit * plain)).T
    largest = np.minimum(largest, _MOST_AT_RISK / (limits * heaviest))
    sizes = np.geomspace(smallest / heaviest, largest, len(TILTS), axis=1)
    totals = sums[:, 0]
    typical = np.maximum(sums[:, 1] / np.maximum(totals, 1), 1)
    (events, others), (event_weight, other_weight) = totals.T[..., None], typical.T[..., None]
    won = events / event_weight * np.log1p(sizes * (1 - limit) * event_weight)
    # log(1 - x * w) / w is concave in w, so it lies above its chord from 0 to the heaviest weight.
    lightest, steepest = -sizes * limit, np.log1p(-sizes * limit * heaviest) / heaviest
    lost = others * (lightest + (steepest - lightest) * other_weight / heaviest)
    if presumed is not None:
        first = slice(len(presumed))
        rows, refunded, squares = presumed.T[..., None]
        sizes = np.geomspace(smallest / np.sqrt(heaviest), smallest * _BOLDEST, len(TILTS), axis=1)
        cost, weight = (sizes * limit)[first], np.maximum(squares / np.maximum(refunded, 1), 1)
        won[first] = (events / event_weight * np.log1p(sizes * (1 - limit) * event_weight))[first]
        refund = refunded / weight * np.log1p(cost * weight / (1 - cost))
        lost[first] = rows * np.log1p(-cost) + refund
    marked, cases = (np.rint(own).astype(np.int64) for own in (totals[:, 0], totals.sum(axis=1)))
    wealth.bet(window, np.log(stakes / len(TILTS))[:, None], won + lost, marked, cases)
