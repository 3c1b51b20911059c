"""Ranking features by how far they moved within the true classes.

Per-class thresholds are immune to the class mix, so what moved only through the mix explains no
alert. Each feature is compared over all classes at an equal mix, and in each class alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from conformal_monitor.core.diagnosis import SCORE_COLUMNS, SMALLEST_EFFECT, Diagnosis, Shift
from conformal_monitor.core.inputs import Ints
from conformal_monitor.diagnosis.effect import Histograms, change_in_words
from conformal_monitor.diagnosis.features import MISSING, Feature, comparable

# The chance of naming any feature when none moved.
_FALSE_LEAD = 0.01
# Even weak evidence that the inputs changed is a reason not to blame the labels.
_HINT_OF_A_SHIFT = 0.1
_FEWEST_ROWS_OF_A_CLASS = 10

_Positions = tuple[Ints, Ints]


@dataclass(frozen=True, eq=False)
class Aspect:
    """One way in which a feature can move, its values or its gaps, on the rows that show it."""

    values: Feature
    shift: Shift


def rank(reference: pd.DataFrame, current: pd.DataFrame) -> tuple[Diagnosis, list[Aspect]]:
    """Each frame's index is its rows' true class. Aspects that moved come first, then by effect."""
    features, skipped = comparable(reference, current)
    by_class = _by_class(reference.index, current.index)
    mixed = _at_equal_mix(by_class, len(reference) / len(current))
    alone = {
        label: rows
        for label, rows in by_class.items()
        if len(by_class) > 1 and min(map(len, rows)) >= _FEWEST_ROWS_OF_A_CLASS
    }
    parts = [(feature.name, part) for feature in features for part in _parts(feature)]
    tail = _FALSE_LEAD / max(len(parts), 1) / (2 if alone else 1)
    found = (_clearest(name, part, mixed, alone, tail) for name, part in parts)
    aspects = sorted(filter(None, found), key=lambda a: (not a.shift.moved, -a.shift.effect))
    shifts: dict[str, Shift] = {}
    for aspect in aspects:
        shifts.setdefault(aspect.shift.feature, aspect.shift)
    skipped |= {f.name: "no class has it on both sides" for f in features if f.name not in shifts}
    diagnosis = Diagnosis(tuple(shifts.values()), skipped, len(reference), len(current))
    if aspects and aspects[0].shift.moved and aspects[0].shift.feature not in SCORE_COLUMNS:
        whole = {part.name: part for _, part in parts}
        diagnosis = replace(diagnosis, relabelled=_cancels_out(aspects[0], whole))
    return diagnosis, aspects


def _by_class(reference: pd.Index, current: pd.Index) -> dict[str, _Positions]:
    before, after = (
        pd.Series(index=side, dtype=float).groupby(level=0).indices for side in (reference, current)
    )
    return {str(c): (np.asarray(before[c]), np.asarray(after[c])) for c in before if c in after}


def _at_equal_mix(by_class: dict[str, _Positions], ratio: float) -> _Positions:
    """Leaves out rows of each class on the side where it is commoner. ``ratio`` is of the sizes."""
    random = np.random.default_rng(0)
    kept: tuple[list[int], list[int]] = [], []
    for before, after in by_class.values():
        wanted = round(len(after) * ratio), round(len(before) / ratio)
        for side, rows, most in zip(kept, (before, after), wanted, strict=True):
            side.extend(random.permutation(rows)[:most] if min(wanted) else ())
    before, after = (np.sort(np.array(side, dtype=int)) for side in kept)
    return before, after


def _parts(feature: Feature) -> list[Feature]:
    if not feature.numeric:
        return [feature]
    sides = feature.reference, feature.current
    parts = [feature] if all(side.notna().any() for side in sides) else []
    if any(side.isna().any() for side in sides):
        before, after = (side.isna().map({True: MISSING, False: "present"}) for side in sides)
        parts.append(Feature(f"{feature.name} {MISSING}", False, before, after))
    return parts


def _clearest(
    name: str, part: Feature, mixed: _Positions, alone: dict[str, _Positions], tail: float
) -> Aspect | None:
    """A class is named if the feature moved in it alone, or clearly further than over all."""
    overall = None
    if (values := _on(part, mixed)) is not None:
        overall = _measured(name, values, None, tail)
    within = {label: v for label, rows in alone.items() if (v := _on(part, rows)) is not None}
    if not within:
        return overall
    label = max(within, key=lambda label: _tally(within[label]).standardised)
    if overall is not None and _tally(within[label]).effect <= SMALLEST_EFFECT:
        return overall
    own = _measured(name, within[label], label, tail / len(within))
    if overall is None or (own.shift.moved and not overall.shift.moved):
        return own
    if not own.shift.moved:
        return overall
    lead = own.shift.effect - max(overall.shift.effect, _in_common(list(within.values())))
    return own if lead > max(SMALLEST_EFFECT, own.shift.threshold / 2) else overall


def _in_common(classes: list[Feature]) -> float:
    """The effect over all classes once each is ranked by itself.

    Where classes lie apart, one moves into the place that another has left. So their pooled values
    show less of a shift than each class does, even if all of them moved alike.
    """
    if not classes[0].numeric:
        return 0.0
    before, after = [], []
    for each in classes:
        ranks = pd.concat([each.reference, each.current]).rank(pct=True)
        before.append(ranks.iloc[: len(each.reference)])
        after.append(ranks.iloc[len(each.reference) :])
    return Histograms.of(pd.concat(before), pd.concat(after), numeric=True).effect


def _cancels_out(first: Aspect, whole: dict[str, Feature]) -> bool:
    """Whether rows seem to have changed class: the classes moved, and all rows together did not."""
    tally = _tally(whole[first.values.name])
    share = len(first.values.current) / len(whole[first.values.name].current)
    due = first.shift.effect * share
    if not max(2 * tally.effect, tally.by_chance(_FALSE_LEAD)) < due:
        return False
    tallies, tail = map(_tally, whole.values()), _HINT_OF_A_SHIFT / len(whole)
    return not any(t.effect > SMALLEST_EFFECT and t.effect > t.by_chance(tail) for t in tallies)


def _on(part: Feature, rows: _Positions) -> Feature | None:
    sides = zip((part.reference, part.current), rows, strict=True)
    before, after = (side.iloc[at].reset_index(drop=True) for side, at in sides)
    if not (before.notna().any() and after.notna().any()):
        return None
    return Feature(part.name, part.numeric, before, after)


def _measured(name: str, values: Feature, label: str | None, tail: float) -> Aspect:
    tally = _tally(values)
    threshold = max(SMALLEST_EFFECT, tally.by_chance(tail))
    return Aspect(values, Shift(name, tally.effect, threshold, change_in_words(values), label))


def _tally(values: Feature) -> Histograms:
    return Histograms.of(values.reference, values.current, values.numeric)
