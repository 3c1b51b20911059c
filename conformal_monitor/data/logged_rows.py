"""Fetching whole windows into memory, with the time at which each label came."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import UNLABELLED, Ints, Label, as_probabilities, tie_tolerance
from conformal_monitor.data.backends.base import Relation
from conformal_monitor.data.grouping import group_rows
from conformal_monitor.data.limits import MOST_REFERENCE_ROWS
from conformal_monitor.data.query.counting import WindowCounter
from conformal_monitor.data.query.inputs import values_of
from conformal_monitor.data.query.tallies import segment_values
from conformal_monitor.settings.combined import Settings


@dataclass(frozen=True, eq=False)
class LoggedRows:
    """Rows in the order of their ``windows``. A label came ``lags`` windows after its row's."""

    rows: Sample
    windows: Ints
    lags: Ints
    segments: pd.DataFrame | None
    has_unknown_labels: bool  # their rows are left out

    @classmethod
    def fetch(
        cls,
        counter: WindowCounter,
        relation: Relation,
        classes: tuple[Label, ...],
        settings: Settings,
    ) -> Self:
        join, engine, scores = counter.join, counter.join.sources.log.engine, counter.scores
        assert scores is not None, "a replay is refused unless probabilities are logged"
        counter.refuse_invalid(relation, scores)
        kept = " WHERE dropped = 0" * ("dropped" in relation.columns)
        most = min(engine.most_rows or MOST_REFERENCE_ROWS, MOST_REFERENCE_ROWS)
        sql = f"SELECT * FROM ({relation.sql}) r{kept}"
        if engine.fetch(f"SELECT COUNT(*) AS n FROM ({sql}) r")["n"].iloc[0] > most:
            raise InputError(
                f"Label delay is replayed in memory, for at most {most:,} rows. Give a part of "
                "the history, or leave out --label-time and --label-delay."
            )
        rows = engine.fetch(f"{sql} ORDER BY win, {join.order(relation) or 'win'}")
        known = join.codes(rows) >= UNLABELLED
        rows = rows[known].reset_index(drop=True)
        lags = rows["late"].astype(float).fillna(0) if "late" in rows else np.zeros(len(rows))
        segments = {name: segment_values(rows[alias]) for alias, name in counter.segments.items()}
        proba = values_of(rows, scores)
        cases = as_probabilities(proba, classes), join.codes(rows), False, tie_tolerance(proba)
        groups = group_rows(rows, relation.clock, settings)
        return cls(
            Sample(classes, *cases, *groups, chances=join.check_chances(rows)),
            rows["win"].to_numpy(np.int64),
            np.maximum(np.asarray(lags, np.int64), 0),
            pd.DataFrame(segments) if segments else None,
            not known.all(),
        )
