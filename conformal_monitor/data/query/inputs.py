"""Probabilities and features out of fetched rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import OVERSHOOT, Bools, Floats, add_up
from conformal_monitor.data.backends.base import Clock, Source
from conformal_monitor.data.parsing.features import FeatureReader, Registered, Values
from conformal_monitor.data.parsing.times import iso
from conformal_monitor.data.query.columns import (
    Field,
    Fields,
    ScoreColumns,
    fold_name,
    other_columns,
    require_column,
)
from conformal_monitor.data.query.label_join import LabelJoin


class Scorer(Protocol):
    @property
    def columns(self) -> list[str] | None: ...

    @property
    def inputs(self) -> Sequence[Registered]: ...

    def __call__(self, features: pd.DataFrame) -> NDArray[Any]: ...


@dataclass(frozen=True)
class Features:
    """Feature columns, as ``f0``... unless the source holds them in memory."""

    names: tuple[str, ...]
    headers: tuple[str, ...]
    holder: Source | None
    readers: tuple[FeatureReader, ...] = ()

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

    def as_registered(self, join: LabelJoin, inputs: Sequence[Registered]) -> "Features":
        """Ready to read rows that the log has selected, which shows how it types its columns."""
        log = join.sources.log
        by_name = {fold_name(str(known.name)): known for known in inputs}
        by_name |= {str(known.name): known for known in inputs}
        if len(inputs) == len(self.names) and all(isinstance(k.name, int) for k in inputs):
            by_name = dict(zip(self.names, inputs, strict=True))
        readers = [
            FeatureReader(
                name,
                by_name.get(name, by_name.get(fold_name(name))),
                untyped=not log.holds_text(header),
                blurred=log.blurs_gaps(),
                time_format=join.sources.date_order,
            )
            for name, header in zip(self.names, () if self.holder else self.headers, strict=False)
        ]
        return replace(self, readers=tuple(readers))

    def readings(self, rows: pd.DataFrame) -> dict[str, dict[str, Values]]:
        """For each column whose meaning its format leaves open, all that it may mean."""
        found = {r.name: r.readings(rows[f"f{at}"]) for at, r in enumerate(self.readers)}
        return {name: readings for name, readings in found.items() if len(readings) > 1}

    def of(self, rows: pd.DataFrame) -> pd.DataFrame:
        own = self.holder.own_features(rows, self.headers) if self.holder else None
        if own is not None:
            return own if self.names == self.headers else own.set_axis(self.names, axis=1)
        columns = {r.name: r.read(rows[f"f{at}"]) for at, r in enumerate(self.readers)}
        return pd.DataFrame(columns, index=rows.index).reset_index(drop=True)


def values_of(rows: pd.DataFrame, scores: ScoreColumns) -> Floats:
    """n x K, not yet checked."""
    given = rows[list(scores.fields)].to_numpy(np.float64, na_value=np.nan)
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
