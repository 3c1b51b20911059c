"""Probabilities and features out of fetched rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import OVERSHOOT, Bools, Floats, add_up
from conformal_monitor.data.backends.base import Clock, Source
from conformal_monitor.data.parsing.times import iso
from conformal_monitor.data.query.columns import (
    Field,
    Fields,
    ScoreColumns,
    other_columns,
    require_column,
)
from conformal_monitor.data.query.label_join import LabelJoin


class Scorer(Protocol):
    @property
    def columns(self) -> list[str] | None: ...

    def __call__(self, features: pd.DataFrame) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Features:
    """Feature columns, as ``f0``... unless the source holds them in memory."""

    names: tuple[str, ...]
    headers: tuple[str, ...]
    holder: Source | None

    @classmethod
    def find(cls, join: LabelJoin, wanted: Sequence[str] | None, used: Fields) -> "Features":
        """The ``wanted`` columns, or else all that have no other part."""
        log = join.sources.log
        if wanted is None:
            parts = [f.name for a, f in used.items() if f.kind != "text" or a in ("rid", "stated")]
            wanted = headers = other_columns(log.names, parts)
        else:
            remedy = "The model needs it; or log its probabilities and name --probability."
            headers = [require_column(name, log.names, log.origin, remedy) for name in wanted]
        return cls(tuple(wanted), tuple(headers), log if log.has_own_features else None)

    def fields(self, optional: bool = False) -> Fields:
        headers = () if self.holder else self.headers
        return {f"f{at}": Field(name, "feature", optional) for at, name in enumerate(headers)}

    def of(self, rows: pd.DataFrame) -> pd.DataFrame:
        own = self.holder.own_features(rows, self.headers) if self.holder else None
        if own is not None:
            return own if self.names == self.headers else own.set_axis(self.names, axis=1)
        columns = {name: _plain(rows[f"f{at}"]) for at, name in enumerate(self.names)}
        return pd.DataFrame(columns, index=rows.index).reset_index(drop=True)


def values_of(rows: pd.DataFrame, scores: ScoreColumns) -> Floats:
    """n x K, not yet checked."""
    given = rows[list(scores.fields)].astype(float).to_numpy()
    if all(scores.columns):
        return given
    return np.hstack([given, 1 - given] if scores.columns[0] else [1 - given, given])


def are_valid(values: Floats, probabilities: bool) -> Bools:
    if not probabilities:
        return np.asarray(np.isfinite(values).all(axis=1))
    in_range = (values.min(axis=1) >= -OVERSHOOT) & (values.max(axis=1) <= 1 + OVERSHOOT)
    return np.asarray(in_range & add_up(values))


def invalid_row(
    row: "pd.Series[Any]", scores: ScoreColumns, source: Source, clock: Clock
) -> InputError:
    if "pos" in row and source.numbers_rows:
        place = source.place(int(row["pos"]))
    elif pd.notna(row.get("uid")):
        place = f"the row with id {row['uid']!r} of {source.origin}"
    elif pd.notna(row.get("t")):
        place = f"the row of {iso(clock.read(row['t']))} of {source.origin}"
    else:
        place = f"a row of {source.origin}"
    for alias, field in scores.fields.items():
        value, start = row[alias], f"In {place}, column {field.name!r}"
        if pd.isna(value):
            return InputError(
                f"{start} is missing or NaN, and every row needs its probabilities. "
                "Score the row again, or remove it."
            )
        in_range = -OVERSHOOT <= value <= 1 + OVERSHOOT
        if not np.isfinite(value) or (scores.kind == "probability" and not in_range):
            return InputError(
                f"{start} is {float(value)!r}, but probabilities must lie between 0 and 1. "
                "Convert logits, margins or percentages to probabilities, or write 85% for 0.85."
            )
    total = sum(float(row[alias]) for alias in scores.fields)
    return InputError(
        f"In {place}, the probabilities sum to {total:.6g}, and must sum to 1. "
        "Give one column for every class, or normalise the rows."
    )


def _plain(column: "pd.Series[Any]") -> "pd.Series[Any]":
    is_number = column.dtype == object and pd.api.types.infer_dtype(column) in (
        "decimal",
        "floating",
        "integer",
        "mixed-integer-float",
        "empty",
    )
    return column.astype(float) if is_number else column
