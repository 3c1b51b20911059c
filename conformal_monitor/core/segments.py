"""Counting rows in memory by segment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Floats, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.verdict import Segment

_MOST_VALUES = 1_000
_MISSING = "(missing)"


def count_segments(
    rule: Rule, values: Floats, codes: Ints, columns: Any, chances: Floats | None = None
) -> dict[Segment, Counts]:
    """``columns`` is a frame, a mapping from names to each row's value, or just one such column."""
    if not isinstance(columns, Mapping | pd.DataFrame):
        columns = {getattr(columns, "name", None) or "segment": columns}
    counts = {}
    for column, given in columns.items():
        if np.shape(given) != codes.shape:
            raise InputError(
                f"The segment column {column!r} has shape {np.shape(given)}, but there are "
                f"{len(codes)} rows. Give one value a row."
            )
        positions, found = pd.factorize(np.asarray(given, dtype=object))
        if len(found) > _MOST_VALUES:
            raise InputError(
                f"The segment column {column!r} has {len(found):,} values, and the limit is "
                f"{_MOST_VALUES:,}. Group them, or name a coarser column."
            )
        names, merged = np.unique([*map(_as_text, found), _MISSING], return_inverse=True)
        positions = merged[positions]
        for position in np.unique(positions):
            rows = np.flatnonzero(positions == position)
            counts[str(column), str(names[position])] = rule.binning.count(
                values[rows], codes[rows], None if chances is None else chances[rows]
            )
    return counts


def _as_text(value: object) -> str:
    # A column of integers turns into floats in the windows where it has a gap.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
