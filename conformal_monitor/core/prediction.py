"""Prediction sets as the frame that users and servers see."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.inputs import Bools, Floats, Ints, Label
from conformal_monitor.core.policy import Policy

_OUTCOMES = ("abstain", "singleton", "hedge")
# A list for each of more rows than this takes longer to make than a boosted model takes to score.
_MOST_ROWS_WITH_OWN_LISTS = 10_000


class _SharedList(list[Label]):
    """The one list of all rows with the same set. A change to it would change them all."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("Rows of a large batch share their lists. Change a copy: list(the_set).")

    append = extend = insert = pop = remove = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return list, (list(self),)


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
    # Rows fall into few distinct sets, so the work is done once for each of those.
    sets, which = _distinct(membership)
    size = sets.sum(axis=1)
    best = values.argmin(axis=1) if own_scores else values.argmax(axis=1)
    chosen = np.where((size == 1)[which], sets.argmax(axis=1)[which], best)
    is_text = isinstance(classes[0], str)
    prefix = "score" if own_scores else "proba"
    columns = {
        "prediction_set": _label_lists(sets, which, classes),
        "outcome": _texts(_OUTCOMES).take(np.minimum(size, 2)[which]),
        "prediction": (_texts(tuple(classes)) if is_text else np.array(classes)).take(chosen),
        **{f"{prefix}_{label}": values[:, at].copy() for at, label in enumerate(classes)},
        "rule_id": _texts((rule_id,)).take(np.zeros_like(which)),
    }
    if policy is not None:
        columns["policy_set"] = _label_lists(policy.apply(sets, classes), which, classes)
    return pd.DataFrame(columns, index=index, copy=False)


def _distinct(membership: Bools) -> tuple[Bools, Ints]:
    """Some sets, and which of them each row has."""
    rows, n_classes = membership.shape
    if 2**n_classes > rows:
        return membership, np.arange(rows)
    which = np.zeros(rows, dtype=np.int64)
    for position in range(n_classes):
        which |= membership[:, position].astype(np.int64) << position
    return (np.arange(2**n_classes)[:, None] >> np.arange(n_classes)) % 2 == 1, which


def _label_lists(sets: Bools, which: Ints, classes: Sequence[Label]) -> NDArray[np.object_]:
    labels = np.array(classes, dtype=object)[np.nonzero(sets)[1]].tolist()
    ends = sets.sum(axis=1).cumsum().tolist()
    lists = [labels[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    if len(which) > _MOST_ROWS_WITH_OWN_LISTS:
        return np.fromiter(map(_SharedList, lists), dtype=object, count=len(lists))[which]
    return np.fromiter((lists[at].copy() for at in which.tolist()), dtype=object, count=len(which))


@lru_cache(maxsize=256)
def _texts(values: tuple[Label, ...]) -> Any:
    """In the type that this pandas gives to text, so that no column has to be converted."""
    texts = pd.Series(values)
    return texts.to_numpy() if texts.dtype == object else texts.array
