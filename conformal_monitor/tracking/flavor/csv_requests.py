"""MLflow reads a CSV request with pandas, which takes "NA", "null" and "" for missing values."""

from collections.abc import Sequence

import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor.columns import Column
from conformal_monitor.tracking.flavor.origin import is_csv_request

_READ_AS_MISSING = frozenset(
    ["#N/A", "<NA>", "N/A", "n/a", "NA", "NaN", "nan", "NULL", "null", "None"]
)


def with_words_restored(request: pd.DataFrame, columns: Sequence[Column]) -> pd.DataFrame:
    """A gap becomes the one such word that registration saw, if it saw no real gap beside it."""
    for column in columns:
        words = [word for word in column.words if word in _READ_AS_MISSING] + [""] * column.blank
        if not words or column.name not in request.columns or not request[column.name].hasnans:
            continue
        if not is_csv_request():
            break
        if column.gaps or len(words) > 1:
            raise InputError(
                f"Column {column.name!r} has a value that CSV cannot tell from a gap, and may hold "
                f"{listing(words)}{' or a gap' * column.gaps}. Send the request as JSON."
            )
        values = request[column.name].astype(object)
        request = request.assign(**{str(column.name): values.where(values.notna(), words[0])})
    return request
