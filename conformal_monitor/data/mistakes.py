"""Mistakes in setting up an audit, which give a result and no error."""

from collections.abc import Mapping

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import encode_labels, nonconformity
from conformal_monitor.core.rule import Rule
from conformal_monitor.data.query.columns import Fields
from conformal_monitor.data.query.label_join import LabelJoin
from conformal_monitor.data.rows import Rows

_FEWEST_MATCHES = 8
_SAME_SCORE = 1e-11


def about_filter(join: LabelJoin, where: Mapping[str, str], fields: Fields) -> list[str]:
    log = join.sources.log
    if not where or not log.engine.fetch(join.filtered(fields, None).sql, 1).empty:
        return []
    wanted = " and ".join(f"{name}={value}" for name, value in where.items())
    return [f"No row of {log.origin} has {wanted}. Check --where."]


def about_join(join: LabelJoin, fields: Fields) -> list[str]:
    """For windows of which no row has a label."""
    log, labels = join.sources.log, join.sources.labels
    if labels is None or not join.label_fields:
        return []
    found = [
        log.engine.fetch(f"SELECT uid FROM ({rows.sql}) r WHERE uid IS NOT NULL", 1)["uid"].tolist()
        for rows in (log.relation(fields), labels.relation(join.label_fields))
    ]
    examples = (
        f" Its ids look like {found[1][0]!r}, the log's like {found[0][0]!r}." if all(found) else ""
    )
    return [
        f"No audited row has a label in {labels.origin}.{examples} Check the ids, unless "
        "the labels are still to come: then later audits will take them in."
    ]


def ranks_second_class_higher(counts: Counts) -> bool:
    """For two classes: whether the counts alone show that the scores point the right way."""
    first, second = counts.views[:2].astype(float)
    below = first.cumsum() - first / 2
    return bool(second @ below > first.sum() * second.sum() / 2)


def about_overlap(rule: Rule, rows: Rows) -> list[str]:
    """Without ids, calibration rows give themselves away: a rule's bin edges are their scores.

    Scores that are rounded, or take few values, recur by chance. Those match twice or never.
    """
    if rows.proba is None or not len(rows):
        return []
    codes = encode_labels(rows.labels, rule.classes, len(rows))
    scores = nonconformity(rows.proba)[np.arange(len(rows)), codes]
    matches = []
    for code, entry in enumerate(rule.by_class):
        own, edges = np.sort(scores[codes == code]), np.array(entry.edges)
        matches += list(
            own.searchsorted(edges + _SAME_SCORE) - own.searchsorted(edges - _SAME_SCORE)
        )
    if matches.count(1) < max(_FEWEST_MATCHES, 0.9 * len(matches)):
        return []
    return [
        f"{rows.origin} holds the rows that the model was calibrated on, and they prove nothing. "
        "Give --id to both register and audit, which leaves them out, or start later with --since."
    ]
