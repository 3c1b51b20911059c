"""The points that no other point beats."""

import numpy as np

from conformal_monitor.core.inputs import Floats, Ints


def nondominated(points: Floats) -> Ints:
    """The positions of the rows for which no other is as low in every column and lower in one.

    NaN is worse than any number. Equal rows stand or fall together. The result is in rising order
    of the first column.
    """
    distinct, group = np.unique(
        np.where(np.isnan(points), np.inf, points), axis=0, return_inverse=True
    )
    group = group.ravel()
    # In lexical order only earlier rows can dominate, and the first column needs no comparing.
    left, rest = np.arange(len(distinct)), distinct.T[1:]
    on_front = np.zeros(len(distinct), dtype=bool)
    while len(left):
        on_front[left[0]] = True
        survives = (rest[:, 1:] < rest[:, :1]).any(axis=0)
        left, rest = left[1:][survives], rest[:, 1:].compress(survives, axis=1)
    rows = np.flatnonzero(on_front[group])
    return rows[np.argsort(group[rows], kind="stable")]
