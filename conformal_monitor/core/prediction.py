"""Prediction sets as the frame that users and servers see."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.inputs import Bools, Floats, Label
from conformal_monitor.core.policy import Policy

_OUTCOMES = np.array(["abstain", "singleton", "hedge"], dtype=object)


def prediction_frame(
    values: Floats,
    membership: Bools,
    classes: Sequence[Label],
    rule_id: str,
    *,
    own_scores: bool,
    policy: Policy | None,
    index: "pd.Index[int] | None",
) -> pd.DataFrame:
    size = membership.sum(axis=1)
    best = values.argmin(axis=1) if own_scores else values.argmax(axis=1)
    chosen = np.where(size == 1, membership.argmax(axis=1), best)
    prefix = "score" if own_scores else "proba"
    columns = {
        "prediction_set": _label_lists(membership, classes),
        "outcome": _OUTCOMES[np.minimum(size, 2)],
        "prediction": np.array(classes, dtype=object if isinstance(classes[0], str) else None)[
            chosen
        ],
        **{f"{prefix}_{label}": values[:, at] for at, label in enumerate(classes)},
        "rule_id": np.full(len(values), rule_id, dtype=object),
    }
    if policy is not None:
        columns["policy_set"] = _label_lists(policy.apply(membership, classes), classes)
    return pd.DataFrame(columns, index=index)


def _label_lists(membership: Bools, classes: Sequence[Label]) -> NDArray[np.object_]:
    labels = np.array(classes, dtype=object)[np.nonzero(membership)[1]].tolist()
    ends = membership.sum(axis=1).cumsum().tolist()
    lists = (labels[start:end] for start, end in zip([0, *ends], ends, strict=False))
    return np.fromiter(lists, dtype=object, count=len(membership))
