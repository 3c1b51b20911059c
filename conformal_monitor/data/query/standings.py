"""Each class's standing in a row, in SQL: what estimates of unlabelled rows are made from."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from conformal_monitor.core.binning import LineBinning, SetBinning
from conformal_monitor.core.inputs import Ints
from conformal_monitor.data.backends.base import Engine, search
from conformal_monitor.data.query import comparisons
from conformal_monitor.data.query.columns import ScoreColumns

# Grouping by the bins of more classes at once would give nearly a group for each row.
_CLASSES_A_STATEMENT = 3


def by_statement(n_classes: int) -> Iterator[range]:
    for first in range(0, n_classes, _CLASSES_A_STATEMENT):
        yield range(first, min(first + _CLASSES_A_STATEMENT, n_classes))


def keys(
    engine: Engine, binning: LineBinning | SetBinning, scores: ScoreColumns, classes: Sequence[int]
) -> dict[str, str]:
    """The keys of a count, with what else it takes to know the standing of these classes."""
    found = comparisons.keys(engine, binning, scores)
    if isinstance(binning, LineBinning):
        x = "p1" if scores.columns[1] else "(1 - p0)"
        return found | {"best": f"CASE WHEN {x} > 0.5 THEN 1 ELSE 0 END"}
    del found["bn"]
    for c in classes:
        cuts = [engine.number(cut) for cut in binning.class_cuts[c]]
        score = f"(1 - p{c})" if binning.from_probabilities else f"p{c}"
        found[f"bin{c}"] = search(score, cuts, range(len(cuts) + 1), "<=")
    return found


def of_groups(
    groups: pd.DataFrame, binning: LineBinning | SetBinning, classes: Sequence[int]
) -> Ints:
    """Group x class, from the columns that ``keys`` names."""
    view = groups["vw"].to_numpy(np.int64)
    if isinstance(binning, LineBinning):
        member, best = binning.view_membership[view], groups["best"].to_numpy(np.int64)
        bins = binning.view_bins.T[view]
    else:
        bits = groups["members"].to_numpy(np.int64)[:, None] >> np.arange(binning.n_classes)
        member, best = bits % 2 == 1, view
        bins = groups[[f"bin{c}" for c in classes]].to_numpy(np.int64)
    return binning.standings_of(member, best, bins, np.array(classes))
