"""Trying a base model on a few rows, to learn how it wants them and whether it can be trusted."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.errors import InputError, warn
from conformal_monitor.core.inputs import Label
from conformal_monitor.tracking.flavor.columns import GAPS, Column, Gap, conform
from conformal_monitor.tracking.flavor.outputs import refuse_winning_scores
from conformal_monitor.tracking.flavor.scoring import Scoring
from conformal_monitor.tracking.packaging.describing import gap_spellings

_ROWS = 32
_ROWS_ALONE = 4
_UNSEEN_TEXT = "conformal-monitor probe"
# Single precision moves a network's scores about this far with the size of the batch.
_ROUNDING = 1e-4
# Of the spread between rows. Half precision stays below it.
_SHARE_THAT_MATTERS = 0.02


def with_fitting_columns(scoring: Scoring, example: pd.DataFrame, own_frame: bool) -> Scoring:
    """Settles the types and gaps that the example leaves open, by asking the model.

    Unless it is the user's ``own_frame``, its types are only those of a file's reader.
    """
    classifier = scoring.classifier
    if scoring.columns is None or not len(example):
        return scoring
    given = conform(example, [Column(c.name, required=c.required) for c in scoring.columns])
    with_gaps = given.isna().to_numpy().argmax(axis=0)
    rows = given.iloc[np.unique([*range(min(len(given), 4)), *with_gaps])]
    plain = replace(scoring, columns=tuple(map(_plain, scoring.columns)))
    takes_frames = classifier.generic or classifier.names
    if not (own_frame and takes_frames) or (plain != scoring and _try(scoring, rows) is None):
        scoring = plain
    if classifier.pipeline is not None or not own_frame:
        return scoring
    columns = list(scoring.columns or ())
    for at, column in enumerate(columns):
        if column.kind != "text" or column.name not in given.columns:
            continue
        values = given[column.name]
        seen = gap_spellings(values)
        if len(seen) > 1:
            _refuse_unlike_gaps(scoring, column, given[values.isna()].head(_ROWS), seen)
        elif not seen and values.dtype == object:
            columns[at] = replace(column, gap=_wanted_gap(scoring, column, rows.head(4)))
    return replace(scoring, columns=tuple(columns))


def _plain(column: Column) -> Column:
    if column.kind in ("tensor", "period"):
        return column
    return replace(column, dtype=None, gap="NaN" if column.gap == "NA" else column.gap)


def _wanted_gap(scoring: Scoring, column: Column, rows: pd.DataFrame) -> Gap:
    """None, if the model knows that and takes NaN for a value that it has never met."""
    as_none = _with_gap(scoring, column, rows, "None")
    if as_none is None:
        return "NaN"
    as_nan = _with_gap(scoring, column, rows, "NaN")
    if as_nan is None:
        return "None"
    if _same(as_nan, as_none):
        return "NaN"
    return "None" if _same(as_nan, _try(scoring, _filled(rows, column, _UNSEEN_TEXT))) else "NaN"


def _refuse_unlike_gaps(
    scoring: Scoring, column: Column, rows: pd.DataFrame, seen: list[Gap]
) -> None:
    found = (_with_gap(scoring, column, rows, gap) for gap in seen)
    accepted = [values for values in found if values is not None]
    if len(accepted) > 1 and not all(_same(accepted[0], values) for values in accepted):
        raise InputError(
            f"Column {column.name!r} spells its gaps as both {' and '.join(seen)}. The base model "
            "scores them differently, but JSON and files cannot tell them apart. Spell them in "
            "one way, that of its training rows."
        )


def _with_gap(scoring: Scoring, column: Column, rows: pd.DataFrame, gap: Gap) -> Any:
    columns = tuple(replace(c, gap=gap) if c is column else c for c in scoring.columns or ())
    return _try(replace(scoring, columns=columns), _filled(rows, column, GAPS[gap]))


def _filled(rows: pd.DataFrame, column: Column, value: Any) -> pd.DataFrame:
    rows = rows.copy()
    rows[column.name] = pd.Series([value] * len(rows), index=rows.index, dtype=object)
    return rows


def _try(scoring: Scoring, rows: pd.DataFrame) -> NDArray[Any] | None:
    """None if it cannot score them. On real rows, that error is raised when all are scored."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return scoring(rows, scoring.scores.classes)
        except InputError:
            return None


def _same(first: NDArray[Any], second: NDArray[Any] | None) -> bool:
    return second is not None and np.allclose(first, second, rtol=0, atol=1e-9, equal_nan=True)


def check_behaviour(
    scoring: Scoring, rows: pd.DataFrame, values: NDArray[Any], classes: Sequence[Label]
) -> None:
    """Thresholds hold only if a row's scores depend on that row alone, wherever it is sent.

    ``values`` are the scores that all of ``rows`` got together, in the order of ``classes``.
    """
    picks = _telling_rows(values)
    rows, together = rows.iloc[picks], values[picks]
    if scoring.classifier.generic:
        refuse_winning_scores(scoring.output(rows), scoring.scores)
    if len(rows) < 2:
        return

    def scored(positions: Any) -> NDArray[Any]:
        return scoring(rows.iloc[positions], classes)

    first = scored(np.arange(len(rows)))
    noise = np.abs(scored(np.arange(len(rows))) - first)
    spread = np.abs(together - together.mean(axis=0)).mean()
    allowed = _SHARE_THAT_MATTERS * spread + 3 * noise.mean() + noise.max() + 1e-6
    shuffled = np.random.default_rng(0).permutation(len(rows))
    if (gap := np.abs(scored(shuffled) - first[shuffled])).mean() > allowed:
        raise InputError(
            f"The base model gives a row other probabilities (by up to {gap.max():.2g}) when the "
            "rows come in another order, so it seems to sort or group them. Make it return one "
            "result for each row, in the order given."
        )
    gaps = [gap, np.abs(first - together), np.abs(scored([0, 0, 1]) - first[[0, 0, 1]])]
    for at in shuffled[:_ROWS_ALONE]:
        try:
            gaps.append(np.abs(scored([at]) - first[[at]]))
        except InputError as error:
            warn(f"A request of one row will fail. {error}")
            break
    if max(gaps[1].mean(), np.concatenate(gaps[2:]).mean()) > allowed:
        raise InputError(
            "The base model gives a row other probabilities (by up to "
            f"{np.concatenate(gaps).max():.2g}) when it is sent with other rows, so thresholds "
            "would not hold for requests. Scale, impute and encode with what training saw, not "
            "with the batch, and put a network in eval mode."
        )
    if noise.max() > _ROUNDING:
        warn(
            f"The base model is random: the same row's probabilities differ by up to "
            f"{noise.max():.2g} between calls. The promise holds if each draw is independent, but "
            "an audit that scores rows again will not see what was served. Seed it, switch off "
            "dropout, or audit its prediction log."
        )
    elif (most := np.concatenate(gaps).max()) > _ROUNDING:
        warn(
            f"The base model's probabilities move by up to {most:.2g} with the other rows of a "
            "batch, so a case that near a threshold may get either answer."
        )


def _telling_rows(values: NDArray[Any]) -> NDArray[np.intp]:
    """Some at random, and some from end to end of the scores, as most may score alike."""
    random = np.random.default_rng(0).permutation(len(values))[: _ROWS // 2]
    distinct = np.unique(values[:, -1], return_index=True)[1]
    spaced = distinct[np.linspace(0, len(distinct) - 1, _ROWS // 2).astype(int)]
    return np.unique(np.concatenate([random, spaced]))
