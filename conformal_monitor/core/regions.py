"""The names of the table's rows.

Two classes have the paper's four regions. More classes would have 2^K, so sets of several
classes are pooled, and split only by whether they hold the true class.
"""

from collections.abc import Sequence

import numpy as np

from conformal_monitor.core.inputs import Bools, Ints, Label

BINARY_REGIONS = ("10", "11", "01", "00")
BINARY_MEMBERSHIP = np.array([[digit == "1" for digit in region] for region in BINARY_REGIONS])


def region_names(classes: Sequence[Label]) -> tuple[str, ...]:
    """The table's rows."""
    if len(classes) == 2:
        return BINARY_REGIONS
    return (*_singletons(classes), "several, covered", "several, missed", "none")


def visible_regions(classes: Sequence[Label]) -> tuple[str, ...]:
    """The regions that can be told apart without a label, and so can drive a policy."""
    return BINARY_REGIONS if len(classes) == 2 else (*_singletons(classes), "several", "none")


def visible_region_of(membership: Bools) -> Ints:
    """Each row's position in ``visible_regions``."""
    n_classes = membership.shape[1]
    if n_classes == 2:
        return np.take([3, 2, 0, 1], 2 * membership[:, 0] + membership[:, 1])
    size = membership.sum(axis=1)
    return np.asarray(np.where(size == 1, membership.argmax(axis=1), n_classes + (size == 0)))


def _singletons(classes: Sequence[Label]) -> list[str]:
    return [f"only {label}" for label in classes]
