"""Which features moved, on one scale for every type and every sample size.

A feature's effect is the largest gap between the two samples in the share of rows that lie in a
range of values (Kuiper's distance on twentieths of the pooled rows), in a set of categories (the
total variation distance), or are missing.
"""

import math
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.reporting.features import MISSING, Feature
from conformal_monitor.reporting.wording import counted, joined, percent, shortened

SMALLEST_EFFECT = 0.1
# The chance of naming any feature when none moved.
_FALSE_LEAD = 0.01
_SHUFFLES = 20_000
_QUANTILES = np.arange(1, 20) / 20
_TOO_COARSE = 0.25


@dataclass(frozen=True)
class Shift:
    """``threshold`` is the least effect that matters, or what chance can reach if that is more."""

    feature: str
    effect: float
    threshold: float
    change: str

    @property
    def moved(self) -> bool:
        return self.effect > self.threshold


@dataclass(frozen=True)
class Diagnosis:
    """Features from the most to the least moved, and why each other column was left out."""

    shifts: tuple[Shift, ...]
    skipped: dict[str, str]
    reference_rows: int
    current_rows: int
    artifact: str | None = None

    @property
    def sentence(self) -> str:
        return " ".join(filter(None, [self.finding, self._left_out()]))

    @property
    def finding(self) -> str:
        if not self.shifts:
            return "No feature could be compared."
        moved = [shift for shift in self.shifts if shift.moved]
        compared = counted(len(self.shifts), "feature")
        if moved:
            named = [f"{shortened(s.feature, 60)} ({s.change})" for s in moved[:3]]
            most = ", most of all" * (len(moved) > 3)
            return f"{len(moved)} of {compared} moved{most}: {joined(named)}."
        blind_below = float(np.median([shift.threshold for shift in self.shifts]))
        if blind_below > _TOO_COARSE:
            return (
                f"No feature moved clearly, but {self.reference_rows:,} and {self.current_rows:,} "
                f"rows can only show a shift of more than {blind_below:.0%} of rows."
            )
        return (
            f"No feature moved ({compared} compared), which points to the labels or the concept, "
            "unless the change is confined to a small share of the rows."
        )

    def to_dict(self) -> Json:
        return asdict(self) | {"shifts": [asdict(s) | {"moved": s.moved} for s in self.shifts]}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        shifts = tuple(
            Shift(s["feature"], s["effect"], s["threshold"], s["change"]) for s in stored["shifts"]
        )
        rows = stored["reference_rows"], stored["current_rows"]
        return cls(shifts, stored["skipped"], *rows, stored["artifact"])

    def _left_out(self) -> str:
        named = [f"{shortened(name, 40)} ({reason})" for name, reason in self.skipped.items()]
        return f"Not compared: {joined(named, 6)}." if named else ""


@dataclass(frozen=True, eq=False)
class Aspect:
    """One way in which a feature can move: its values, or a number's share of gaps."""

    values: Feature
    shift: Shift


def measure(features: list[Feature]) -> list[Aspect]:
    """Every aspect of every feature: those that moved first, then by effect."""
    parts = [(feature, part) for feature in features for part in _parts(feature)]
    aspects = []
    for feature, part in parts:
        before, after = _tally(part.reference, part.current, part.numeric)
        totals = tuple((before + after).tolist())
        chance = _by_chance(totals, int(after.sum()), part.numeric, _FALSE_LEAD / len(parts))
        effect = float(_gap(before, after, part.numeric))
        shift = Shift(feature.name, effect, max(SMALLEST_EFFECT, chance), _change(part))
        aspects.append(Aspect(part, shift))
    return sorted(aspects, key=lambda aspect: (not aspect.shift.moved, -aspect.shift.effect))


def strongest(aspects: list[Aspect]) -> tuple[Shift, ...]:
    by_feature: dict[str, Shift] = {}
    for aspect in aspects:
        by_feature.setdefault(aspect.shift.feature, aspect.shift)
    return tuple(by_feature.values())


def effect_size(reference: pd.Series, current: pd.Series, numeric: bool) -> float:
    return float(_gap(*_tally(reference, current, numeric), numeric))


def _parts(feature: Feature) -> list[Feature]:
    if not feature.numeric:
        return [feature]
    sides = feature.reference, feature.current
    parts = [feature] if all(side.notna().any() for side in sides) else []
    if any(side.isna().any() for side in sides):
        before, after = (side.isna().map({True: MISSING, False: "present"}) for side in sides)
        parts.append(Feature(f"{feature.name} {MISSING}", False, before, after))
    return parts


def _tally(reference: pd.Series, current: pd.Series, numeric: bool) -> tuple[Ints, Ints]:
    reference = reference.dropna()
    pooled = np.concatenate([reference.to_numpy(), current.dropna().to_numpy()])
    if numeric:
        # Cutting on both sides of a quantile gives a much repeated value a bin of its own.
        cuts = np.unique(np.quantile(pooled, _QUANTILES, method="lower"))
        repeated = cuts[[np.mean(pooled == cut) > _QUANTILES[0] for cut in cuts]]
        pooled = np.searchsorted(cuts, pooled) + np.searchsorted(repeated, pooled, "right")
    names, codes = np.unique(pooled, return_inverse=True)
    before, after = np.split(codes, [len(reference)])
    return np.bincount(before, minlength=len(names)), np.bincount(after, minlength=len(names))


def _gap(before: Ints, after: Ints, numeric: bool) -> Floats:
    change = after / after.sum(-1, keepdims=True) - before / before.sum(-1, keepdims=True)
    gap: Floats = np.ptp(change.cumsum(-1), axis=-1) if numeric else np.abs(change).sum(-1) / 2
    # Equal gaps must compare equal, whatever the order of summation.
    return gap.round(9)


@lru_cache(maxsize=64)
def _by_chance(totals: tuple[int, ...], drawn: int, numeric: bool, tail: float) -> float:
    """The gap that dealing the pooled rows out at random exceeds with chance ``tail``."""
    after = np.random.default_rng(0).multivariate_hypergeometric(totals, drawn, _SHUFFLES)
    gaps = _gap(np.array(totals) - after, after, numeric)
    return float(np.quantile(gaps, 1 - tail, method="higher"))


def _change(part: Feature) -> str:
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
    if np.array_equal(old, new):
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
