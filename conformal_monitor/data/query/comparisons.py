"""The comparisons of ``core.binning`` in SQL, over the columns ``p0``, ``p1``... and ``code``."""

import sys
from typing import NamedTuple

import numpy as np

from conformal_monitor.core.binning import LineBinning, SetBinning
from conformal_monitor.core.inputs import OVERSHOOT, sum_tolerance
from conformal_monitor.data.backends.base import Engine, search
from conformal_monitor.data.query.columns import ScoreColumns

INVALID = -1  # the view of a row whose probabilities cannot be used


def is_valid(engine: Engine, scores: ScoreColumns) -> str:
    """False or NULL for a missing value; NaN is above every number in SQL."""
    if scores.kind == "score":
        most = engine.number(sys.float_info.max)
        return " AND ".join(f"ABS({p}) <= {most}" for p in scores.fields)
    low, high = engine.number(-OVERSHOOT), engine.number(1 + OVERSHOOT)
    tests = [f"{p} >= {low} AND {p} <= {high}" for p in scores.fields]
    if len(tests) > 1:
        tolerance = engine.number(sum_tolerance(len(tests)))
        tests.append(f"ABS({' + '.join(scores.fields)} - 1) <= {tolerance}")
    return " AND ".join(tests)


def keys(engine: Engine, binning: LineBinning | SetBinning, scores: ScoreColumns) -> dict[str, str]:
    """The view ``vw``; with sets also the bin ``bn``, and the set as bits in ``members``."""
    if isinstance(binning, LineBinning):
        return {"vw": _line_view(engine, binning, scores)}
    classes = range(binning.n_classes)
    score = [f"(1 - p{c})" if binning.from_probabilities else f"p{c}" for c in classes]

    def written(cut: float) -> str:
        # A probability just below 0 counts as 0, so its score is within any cut from 1 up.
        return engine.number(cut + 1 if binning.from_probabilities and cut >= 1 else cut)

    inside = [f"{score[c]} <= {written(binning.limits[c])}" for c in classes]
    best = " ".join(
        f"WHEN {' AND '.join(f'{score[c]} <= {later}' for later in score[c + 1 :])} THEN {c}"
        for c in classes[:-1]
    )
    bins = " ".join(
        f"WHEN {c} THEN "
        + search(score[c], [written(cut) for cut in cuts], range(len(cuts) + 1), "<=")
        for c, cuts in enumerate(binning.class_cuts)
    )
    # The view follows from the set and the best class, which is all that the engine gives.
    return {
        "vw": _if_valid(engine, scores, f"CASE {best} ELSE {classes[-1]} END"),
        "bn": f"CASE code {bins} ELSE 0 END",
        "members": " + ".join(f"CASE WHEN {inside[c]} THEN {2**c} ELSE 0 END" for c in classes),
    }


class Histogram(NamedTuple):
    """Each row's ``value`` falls in the first bin whose bound is at least as large."""

    value: str
    bounds: str
    views: list[int]  # of each bin, and last of what is above every bound


def histogram(engine: Engine, binning: LineBinning, scores: ScoreColumns) -> Histogram:
    """The same views as ``keys`` gives, in a form that DuckDB counts a fifth faster."""
    x = "p1" if scores.columns[1] else "(1 - p0)"
    value = _if_valid(engine, scores, x) if scores.columns[0] else f"COALESCE(p1, {INVALID})"
    starts = np.array([0, *(cut for cut in binning.cuts if 0 < cut <= 1)], dtype=float)
    ends = [*np.nextafter([-OVERSHOOT, *starts[1:]], -1), 1 + OVERSHOOT]
    bounds = ", ".join(map(engine.number, ends))
    views = np.searchsorted(binning.cuts, starts, "right").tolist()
    return Histogram(value, f"[{bounds}]", [INVALID, *views, INVALID])


def _line_view(engine: Engine, binning: LineBinning, scores: ScoreColumns) -> str:
    x = "p1" if scores.columns[1] else "(1 - p0)"
    # Cuts outside (0, 1] part no valid rows. Without them, only the outer leaves can be invalid.
    first = int((binning.cuts <= 0).sum())
    cuts = [engine.number(cut) for cut in binning.cuts if 0 < cut <= 1]
    leaves = [str(view) for view in range(first, first + len(cuts) + 1)]
    if all(scores.columns):
        return _if_valid(engine, scores, search(x, cuts, leaves))
    for end in {0, len(cuts)}:
        leaves[end] = _if_valid(engine, scores, leaves[end])
    return search(x, cuts, leaves)


def _if_valid(engine: Engine, scores: ScoreColumns, expression: str) -> str:
    return f"CASE WHEN {is_valid(engine, scores)} THEN {expression} ELSE {INVALID} END"
