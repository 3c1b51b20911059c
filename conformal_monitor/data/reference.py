"""Reading all labelled rows, for registering, planning and backtests."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import (
    UNLABELLED,
    Bools,
    Floats,
    Ints,
    Label,
    refuse_reversed,
    resolve_classes,
    tie_tolerance,
)
from conformal_monitor.data.backends.base import Order, Relation
from conformal_monitor.data.backends.opening import Sources
from conformal_monitor.data.grouping import group_rows
from conformal_monitor.data.limits import MOST_REFERENCE_ROWS
from conformal_monitor.data.notices import about_ids
from conformal_monitor.data.parsing.features import Registered
from conformal_monitor.data.parsing.labels import MISSING, fold, infer_classes, tidy
from conformal_monitor.data.query.columns import ScoreColumns, find_scores, named_classes
from conformal_monitor.data.query.inputs import Features, are_valid, invalid_row, values_of
from conformal_monitor.data.query.label_join import LabelJoin, everything
from conformal_monitor.data.query.sampling import fetch_rows
from conformal_monitor.data.rows import Rows, as_objects, labels_of
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.log import LogSettings

_BINS, _CHANCE, _SMALLEST_SKEW = 10, 1e-4, 0.02


def read_reference(
    settings: Settings,
    source: Any = None,
    classes: Iterable[Any] | None = None,
    features: bool | Sequence[str] = False,
    first: int | None = None,
    inputs: Sequence[Registered] | None = None,
) -> Rows:
    """The labelled rows of ``source``, or else of ``settings.data``, in the log's order.

    ``first`` keeps to so many of them, and to the classes that a model of that time knew.
    ``inputs`` is what is known of a base model's columns, if there is a base model.
    """
    with ExitStack() as stack:
        order: Order = "time" if settings.time else "arrival"
        sources = Sources(settings, source, stack, order, {}, growing=False)
        if not sources.log.names:
            raise InputError(f"{sources.log.origin} is empty. Give data with labelled rows.")
        join = LabelJoin(settings, sources, needs_time=False)
        join.by_time = order == "time"
        notices = sources.reading.notices
        if classes is None:
            found = _find_classes(settings, join, first)
        else:
            found = resolve_classes(None, classes)
        join.use_classes(found)
        scores = find_scores(settings, sources.log, found)
        fields = join.fields | (scores.fields if scores else {})
        wanted = None
        if features is not False:
            wanted = Features.find(join, None if features is True else features, fields)
            fields |= wanted.fields()
        sources.bring_together(fields)
        relation = join.select(fields, None, everything, coded=False)
        rows = _fetch(join, relation, notices)
        rows, codes, cases_read = _labelled(join, rows, notices, first)
        proba = None
        if scores:
            proba = values_of(rows, scores)
            if not (valid := are_valid(proba, scores.kind == "probability")).all():
                raise invalid_row(
                    rows.astype(object).iloc[valid.argmin()], scores, sources.log, relation.clock
                )
            proba = _oriented(proba, codes, found, scores, settings, notices)
        wanted = wanted and wanted.as_registered(join, inputs or ())
        return Rows(
            found,
            proba,
            labels_of(codes, found),
            wanted.of(rows) if wanted else None,
            as_objects(rows["uid"]) if "uid" in rows else None,
            tuple(notices),
            sources.log.origin,
            *group_rows(rows, relation.clock, settings),
            chances=join.check_chances(rows),
            cases_read=cases_read,
            readings=wanted.readings(rows) if wanted and inputs is not None else {},
        )


def _find_classes(settings: LogSettings, join: LabelJoin, first: int | None) -> tuple[Label, ...]:
    sources = join.sources
    sources.bring_together(join.fields)
    spellings = join.spellings(join.fields, None, everything)
    if all(fold(text) in MISSING for text in spellings):
        raise _no_labels(join)
    holders = [(sources.log, join.fields), (sources.labels, join.label_fields)]
    is_text = any(s and "y" in own and s.holds_text(own["y"].name) for s, own in holders)
    named, columns = named_classes(settings, sources.log.names), settings.probability
    fewest = max(len(columns) if isinstance(columns, list) else 0, 2)
    positive = None if settings.positive is None else str(settings.positive)
    classes = infer_classes(spellings, is_text, named, positive, fewest)
    if first is not None and not _fit_the_columns(classes, settings, join):
        # A label that has no probabilities and only comes later is news, as it is to an audit.
        early = _among_the_first(first, spellings, classes, join)
        if len(early) > 1:
            classes = infer_classes(early, is_text, named, positive, fewest)
    known = {fold(label): label for label in classes if isinstance(label, str)}
    merged = sorted(t for t in map(tidy, spellings) if fold(t) in known and t not in classes)
    if merged:
        sources.reading.notice(f"The label {merged[0]!r} was read as {known[fold(merged[0])]!r}.")
    return classes


def _fit_the_columns(classes: Sequence[Label], settings: LogSettings, join: LabelJoin) -> bool:
    try:
        find_scores(settings, join.sources.log, classes)
    except InputError:  # raised again, if the final classes do not fit either
        return False
    return True


def _among_the_first(
    first: int, spellings: dict[str, int], classes: Sequence[Label], join: LabelJoin
) -> dict[str, int]:
    """The spellings of the classes that the ``first`` labelled rows have."""
    join.use_classes(classes)
    rows = _fetch(join, join.select(join.fields, None, everything, coded=False), [])
    seen = set(_labelled(join, rows, [], first)[1].tolist())
    return {text: count for text, count in spellings.items() if join.reader.find(text) in seen}


def _fetch(join: LabelJoin, relation: Relation, notices: list[str]) -> pd.DataFrame:
    log = join.sources.log
    total = int(log.engine.fetch(f"SELECT COUNT(*) AS n FROM ({relation.sql}) r")["n"].iloc[0])
    most = log.engine.most_rows
    if most is None and total > MOST_REFERENCE_ROWS:
        raise InputError(
            f"{log.origin} has {total:,} rows, and the limit for rows held in memory is "
            f"{MOST_REFERENCE_ROWS:,}. Give a part of it: calibration gains nothing from more."
        )
    if most is not None and total > most:
        notices.append(f"A sample of {most:,} of the {total:,} rows was used.")
    return fetch_rows(log.engine, relation, join.order(relation), total, most, seed=0)


def _labelled(
    join: LabelJoin, rows: pd.DataFrame, notices: list[str], first: int | None
) -> tuple[pd.DataFrame, Ints, int]:
    if "dropped" in rows:
        repeats, rows = int((rows["dropped"] > 0).sum()), rows[rows["dropped"] == 0]
        notices.extend(about_ids(repeats, 0, int(rows["clash"].sum())))
    codes = join.codes(rows)
    if first is not None:
        end = 1 + int(np.searchsorted(np.cumsum(codes != UNLABELLED), first))
        rows, codes = rows.iloc[:end], codes[:end]
    if (codes < UNLABELLED).any():
        texts = join.unknown_texts()
        join.reader.refuse_unknown(texts[code] for code in np.unique(codes[codes < UNLABELLED]))
    labelled = codes != UNLABELLED
    if not labelled.any():
        raise _no_labels(join)
    if not labelled.all():
        notices.append(
            f"{int((~labelled).sum()):,} of {len(rows):,} rows have no label and were left out."
        )
        notices.extend(_about_selection(rows, labelled))
    return rows[labelled], codes[labelled], len(rows)


def _about_selection(rows: pd.DataFrame, labelled: Bools) -> list[str]:
    """Whether the probabilities plainly differ between the rows with a label and the others."""
    columns = [name for name in ("p1", "p0") if name in rows]
    if "ch" in rows or not columns:
        return []
    ranks = rows[columns[0]].rank(method="dense", pct=True).fillna(0).to_numpy()
    bins = np.minimum(ranks * _BINS, _BINS - 1).astype(np.int64)
    table = np.array([np.bincount(bins[side], minlength=_BINS) for side in (labelled, ~labelled)])
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / len(rows)
    distance = ((table - expected) ** 2 / (expected + 1)).sum()
    skew = np.abs(table - expected)[0].sum() / 2 / labelled.sum()
    if chdtrc(_BINS - 1, distance) > _CHANCE or skew < _SMALLEST_SKEW:
        return []
    return [
        "The labelled rows are no fair sample, so thresholds from them may not keep their promise. "
        "Leave out rows so recent that labels are still coming, or give --label-chance."
    ]


def _no_labels(join: LabelJoin) -> InputError:
    sources = join.sources
    doubts = ["--label"] + ["--where"] * ("w0" in join.fields)
    doubts += [f"that its ids are those of {sources.labels.origin}"] if sources.labels else []
    return InputError(f"{sources.log.origin} has no labelled rows. Check {' and '.join(doubts)}.")


def _oriented(
    proba: Floats,
    codes: Ints,
    classes: Sequence[Label],
    scores: ScoreColumns,
    settings: LogSettings,
    notices: list[str],
) -> NDArray[Any]:
    """Says which column is whose where that was our choice, and refuses a clearly wrong one."""
    if settings.probability and settings.positive is None and not named_classes(settings, ()):
        pairs = [f"{n!r} of class {c!r}" for n, c in zip(scores.columns, classes, strict=True) if n]
        flag = "--positive" if len(pairs) == 1 else "--probability CLASS=COLUMN"
        said = ", ".join(pairs[:12]).replace(" of class", " is the probability of class", 1)
        notices.append(f"Column {said}. If not, use {flag}.")
    if len(classes) > 2 or scores.kind == "score":
        return proba
    refuse_reversed(proba[:, 1], codes, classes)
    # The complement of a float32 no longer looks like one, and its ties need that tolerance.
    was_single = tie_tolerance(proba[:, 0]) > tie_tolerance(proba[:, 1])
    return proba.astype(np.float32) if was_single and not scores.columns[1] else proba
