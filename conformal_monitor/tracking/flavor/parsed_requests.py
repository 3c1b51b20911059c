"""Undoing what MLflow's parsing does to a request's text and gaps.

It reads CSV with pandas, which takes "NA", "null" and "" for missing values. And with pandas 2, it
turns a JSON null in a column of text into the word "None".
"""

from collections.abc import Sequence

import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor.columns import Column
from conformal_monitor.tracking.flavor.origin import request_format

_READ_AS_MISSING = frozenset(
    ["#N/A", "<NA>", "N/A", "n/a", "NA", "NaN", "nan", "NULL", "null", "None"]
)
_SPELLS_OUT_GAPS = pd.__version__.startswith("2.")


def with_gaps_restored(request: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """Where registration saw gaps, and not the word that a gap was turned into."""
    with_gaps = [c for c in columns if _SPELLS_OUT_GAPS and c.gaps and c.name in request.columns]
    if not with_gaps or "json" not in request_format():
        return request
    for column in with_gaps:
        values = request[column.name]
        words = [word for word in ("None", "nan") if word not in column.words]
        if values.dtype == object and (is_gap := values.isin(words)).any():
            request = request.assign(**{str(column.name): values.mask(is_gap)})
    return request


def with_words_restored(request: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """A gap becomes the one such word that registration saw, if it saw no real gap beside it."""
    for column in columns:
        words = [word for word in column.words if word in _READ_AS_MISSING] + [""] * column.blank
        if not words or column.name not in request.columns or not request[column.name].hasnans:
            continue
        if "csv" not in request_format():
            break
        if column.gaps or len(words) > 1:
            raise InputError(
                f"Column {column.name!r} has a value that CSV cannot tell from a gap, and may hold "
                f"{listing(words)}{' or a gap' * column.gaps}. Send the request as JSON."
            )
        values = request[column.name].astype(object)
        request = request.assign(**{str(column.name): values.where(values.notna(), words[0])})
    return request
