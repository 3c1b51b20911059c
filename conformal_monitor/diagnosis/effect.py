"""How far a feature moved, on one scale for every type and every sample size.

A feature's effect is the largest gap between the two samples in the share of rows that lie in a
range of values (Kuiper's distance on twentieths of the pooled rows) or in a set of categories (the
total variation distance).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.wording import percent, shortened
from conformal_monitor.diagnosis.features import MISSING, Feature

_SHUFFLES = 10_000
_LEAST_SHUFFLED_TAIL = 0.002
_QUANTILES = np.arange(1, 20) / 20


@dataclass(frozen=True, eq=False)
class Histograms:
    """Both samples' counts in the same bins."""

    before: Ints
    after: Ints
    numeric: bool

    @classmethod
    def of(cls, reference: pd.Series, current: pd.Series, numeric: bool) -> Self:
        reference = reference.dropna()
        pooled = np.concatenate([reference.to_numpy(), current.dropna().to_numpy()])
        if numeric:
            # Cutting on both sides of a quantile gives a much repeated value a bin of its own.
            cuts = np.unique(np.quantile(pooled, _QUANTILES, method="lower"))
            repeated = cuts[[np.mean(pooled == cut) > _QUANTILES[0] for cut in cuts]]
            pooled = np.searchsorted(cuts, pooled) + np.searchsorted(repeated, pooled, "right")
        names, codes = np.unique(pooled, return_inverse=True)
        sides = np.split(codes, [len(reference)])
        before, after = (np.bincount(side, minlength=len(names)) for side in sides)
        return cls(before, after, numeric)

    @property
    def effect(self) -> float:
        return float(_gap(self.before, self.after, self.numeric))

    @property
    def standardised(self) -> float:
        """The effect over the size of its noise, which compares groups of different sizes."""
        return self.effect / math.sqrt(1 / self.before.sum() + 1 / self.after.sum())

    def by_chance(self, tail: float) -> float:
        """The effect that dealing the pooled rows out at random exceeds with chance ``tail``."""
        shuffled = max(tail, _LEAST_SHUFFLED_TAIL)
        totals = tuple((self.before + self.after).tolist())
        gap = _shuffled_gap(totals, int(self.after.sum()), self.numeric, shuffled)
        # Shuffles cannot resolve a smaller tail, so it is taken to fall as a normal one does.
        return min(gap * math.sqrt(math.log(tail) / math.log(shuffled)), 1.0)


def _gap(before: Ints, after: Ints, numeric: bool) -> Floats:
    change = after / after.sum(-1, keepdims=True) - before / before.sum(-1, keepdims=True)
    gap: Floats = np.ptp(change.cumsum(-1), axis=-1) if numeric else np.abs(change).sum(-1) / 2
    # Equal gaps must compare equal, whatever the order of summation.
    return gap.round(9)


@lru_cache(maxsize=256)
def _shuffled_gap(totals: tuple[int, ...], drawn: int, numeric: bool, tail: float) -> float:
    after = np.random.default_rng(0).multivariate_hypergeometric(totals, drawn, _SHUFFLES)
    gaps = _gap(np.array(totals) - after, after, numeric)
    return float(np.quantile(gaps, 1 - tail, method="higher"))


def change_in_words(part: Feature) -> str:
    if part.numeric:
        return _change_of_numbers(part.reference.dropna(), part.current.dropna())
    before, after = (side.value_counts(normalize=True) for side in (part.reference, part.current))
    change = after.sub(before, fill_value=0).sort_index()
    value = change.drop("present", errors="ignore").abs().idxmax() if MISSING in change else None
    value = change.idxmax() if value is None else value
    name = "missing" if value == MISSING else f'"{shortened(value, 40)}"'
    return f"{name} from {percent(before.get(value, 0))} to {percent(after.get(value, 0))} of rows"


def _change_of_numbers(before: pd.Series, after: pd.Series) -> str:
    old, new = (np.quantile(side, [0.1, 0.5, 0.9]) for side in (before, after))
    if abs(new[1] - old[1]) > abs(np.ptp(new) - np.ptp(old)) / 4:
        return "median from {} to {}".format(*_figures(old[1], new[1]))
    if np.array_equal(old, new) or not (np.ptp(old) and np.ptp(new)):
        return "mean from {} to {}".format(*_figures(before.mean(), after.mean()))
    return "middle 80% was {} to {}, now {} to {}".format(*_figures(*old[::2], *new[::2]))


def _figures(*values: float) -> list[str]:
    """With just enough digits to tell the values apart."""
    magnitude = math.floor(math.log10(max(map(abs, values)) or 1))
    for digits in range(3, 16):
        rounded = [round(float(value), digits - 1 - magnitude) + 0.0 for value in values]
        if len(set(rounded)) == len(set(values)):
            break
    return [f"{value:,.15g}" for value in rounded]
