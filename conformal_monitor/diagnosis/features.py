"""Two samples of raw feature rows, made comparable column by column."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from conformal_monitor.core.diagnosis import SCORE_COLUMNS, UNLOGGED, source_of, summary_name
from conformal_monitor.diagnosis.text import text_summaries
from conformal_monitor.tracking.flavor.columns import are_positions
from conformal_monitor.tracking.registry.summaries import is_prose, summarised

MISSING = "(missing)"
OTHER = "(other)"

_MOST_CATEGORIES = 20
_FEWEST_TO_CALL_UNIQUE = 30
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid|guid|index|key)$)|[a-z]I[dD]$")
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?"
_FLAGS = ("true", "false")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_TIMES = ("datetime64", "datetime", "date", "period")


@dataclass(frozen=True, eq=False)
class Feature:
    """Floats with NaN for gaps if ``numeric``, else a few categories with a gap as one of them."""

    name: str
    numeric: bool
    reference: pd.Series
    current: pd.Series


def inputs_of(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the model's scores."""
    return rows.drop(columns=list(SCORE_COLUMNS), errors="ignore")


def matched(
    reference: pd.DataFrame, current: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Both sides under the same names, without what only the log has; None if nothing is shared."""
    reference = summarised(reference)  # an older version stored lists as they were
    reference, current = reference.rename(columns=str), current.rename(columns=str)
    own, logged = (inputs_of(side).columns.tolist() for side in (reference, current))
    sources = list(dict.fromkeys(map(source_of, own)))
    # An array or a list gave the reference no names, so it takes those of columns like its own.
    if (
        are_positions(sources)
        and not set(own) & set(logged)
        and _natures(reference) == _natures(current)
    ):
        reference = reference.rename(columns=dict(zip(own, logged, strict=True)))
    shared = [name for name in current.columns if name in reference.columns]
    return (reference, current[shared]) if shared and len(reference) and len(current) else None


def _natures(rows: pd.DataFrame) -> list[tuple[str, bool, bool]]:
    """For each input: which summary it is, and whether it holds numbers, or prose."""
    return [
        (
            str(name).removeprefix(source_of(str(name))),
            values.dtype.kind in "iufb",
            is_prose(values),
        )
        for name, values in inputs_of(rows).items()
    ]


def comparable(
    reference: pd.DataFrame, current: pd.DataFrame
) -> tuple[list[Feature], dict[str, str]]:
    """The columns that can be compared, and for every other one the reason why not.

    The model's scores, if both sides have them, stand in when no input can be compared.
    """
    before, after = _by_name(reference), _by_name(current)
    features, skipped = [], {}
    for name in before | after:
        if name in SCORE_COLUMNS:
            continue
        if name not in after:
            skipped[name] = UNLOGGED
        elif name not in before:
            skipped[name] = "absent from the reference rows"
        else:
            found = _feature(name, before[name], after[name])
            summaries = _of_prose(name, before[name], after[name])
            features += [found, *summaries] if isinstance(found, Feature) else summaries
            if not isinstance(found, Feature) and not summaries:
                skipped[name] = found
    if not features:
        scores = (
            _feature(n, before[n], after[n]) for n in SCORE_COLUMNS if n in before and n in after
        )
        features = [score for score in scores if isinstance(score, Feature)]
    # That images are all of one size is no news.
    compared = {source_of(feature.name) for feature in features}
    return features, {n: why for n, why in skipped.items() if source_of(n) not in compared}


def _of_prose(name: str, reference: pd.Series, current: pd.Series) -> list[Feature]:
    if not (is_prose(reference) or is_prose(current)):
        return []
    pooled = pd.concat([_plain(reference), _plain(current)], ignore_index=True)
    split = len(reference)
    return [
        Feature(
            summary_name(name, what), True, values[:split], values[split:].reset_index(drop=True)
        )
        for what, values in text_summaries(pooled.map(str, na_action="ignore")).items()
        if values.nunique() > 1
    ]


def _by_name(frame: pd.DataFrame) -> dict[str, pd.Series]:
    seen: Counter[str] = Counter()
    columns = {}
    for label, column in frame.items():
        name = str(label)
        seen[name] += 1
        columns[name if seen[name] == 1 else f"{name} ({seen[name]})"] = column
    return columns


def _feature(name: str, reference: pd.Series, current: pd.Series) -> Feature | str:
    """The sides may come from different formats, and what a format does to a value is no shift."""
    sides, split = [_plain(reference), _plain(current)], len(reference)
    pooled = pd.concat(sides, ignore_index=True)
    present = pooled.dropna()
    if present.empty:
        return "always missing"
    if any(map(_is_time, sides)):
        return "a date or time, which always moves"
    kind = infer_dtype(present)
    if kind == "timedelta":
        pooled, kind = pd.to_timedelta(pooled).dt.total_seconds(), "floating"
    single = any(str(side.dtype).lower() == "float32" for side in (reference, current))
    numbers = _as_numbers(pooled, kind, single)
    if numbers is None:
        values = present.map(_as_text).reindex(pooled.index)
        reason = _why_not_categories(values.dropna())
        values = _few_categories(values)
    else:
        values, reason = numbers, _why_not_numbers(name, numbers, split)
    if reason is None and values.nunique(dropna=False) == 1:
        reason = "constant" if values.notna().any() else "always missing"
    if reason is not None:
        return reason
    return Feature(name, numbers is not None, values[:split], values[split:].reset_index(drop=True))


def _plain(side: pd.Series) -> pd.Series:
    values = side.astype(object).reset_index(drop=True)
    values = values.where(values.notna(), None)
    if infer_dtype(values) != "string":
        return values
    values = values.where(values != "", None)
    words = values.dropna().str.lower()
    if words.isin(_FLAGS).all():
        return (words == "true").astype(object).reindex(values.index)
    return values


def _is_time(side: pd.Series) -> bool:
    present = side.dropna()
    kind = infer_dtype(present)
    return kind in _TIMES or (kind == "string" and bool(present.str.fullmatch(_ISO_DATE).all()))


def _as_numbers(pooled: pd.Series, kind: str, single: bool) -> pd.Series | None:
    """Also when one side was read as text: its stray words then count as missing."""
    if kind not in (*_NUMBERS, "mixed", "mixed-integer"):
        return None
    usable = pooled.notna() & (kind in _NUMBERS or pooled.map(pd.api.types.is_scalar))
    numbers = pd.to_numeric(pooled.where(usable, np.nan), errors="coerce").astype(float)
    if numbers.count() < pooled.count() / 2:
        return None
    numbers = numbers.where(np.isfinite(numbers))
    if single:
        return numbers.astype(np.float32).astype(float)
    # Text readers can be off in the last bit, which would split a repeated value in two.
    fraction, exponent = np.frexp(numbers.to_numpy())
    rounded = np.ldexp(np.round(fraction * 2**40), exponent - 40)
    return numbers.where(numbers % 1 == 0, rounded)


def _as_text(value: object) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _why_not_categories(values: pd.Series) -> str | None:
    if len(values) >= _FEWEST_TO_CALL_UNIQUE and (~values.duplicated(keep=False)).mean() > 0.8:
        return "an id or free text"
    return None


def _why_not_numbers(name: str, values: pd.Series, split: int) -> str | None:
    present = values.dropna()
    if present.nunique() < _FEWEST_TO_CALL_UNIQUE:
        return None
    if (present % 1 == 0).all() and present.is_unique:
        # So many whole numbers measured in so narrow a range would hold repeats.
        repeats_expected = len(present) ** 2 / (2 * (present.max() - present.min()))
        if _ID_NAME.search(name) or repeats_expected > 10:
            return "an id"
    before, after = values[:split].dropna(), values[split:].dropna()
    if after.nunique() > 2 and after.is_monotonic_increasing and after.min() >= before.max():
        return "a counter or clock, which always moves"
    return None


def _few_categories(values: pd.Series) -> pd.Series:
    counts = values.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    kept = values.isin(counts.index[:_MOST_CATEGORIES]) | values.isna()
    return values.astype(object).where(kept, OTHER).fillna(MISSING)
