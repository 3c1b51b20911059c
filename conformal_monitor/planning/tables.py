"""Tables of sets that no single rule produced, or of many rules at once."""

from collections.abc import Sequence

import numpy as np

from conformal_monitor.core.binning import make_binning
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.inputs import Bools, Ints
from conformal_monitor.core.regions import visible_region_of


def membership_at(sample: Sample, thresholds: Sequence[float]) -> Bools:
    """Row x class: the sets that a rule with these thresholds would give."""
    no_edges = ((),) * len(thresholds)
    binning = make_binning(tuple(thresholds), no_edges, sample.tolerance, sample.own_scores)
    return binning.membership(sample.values)


def tabulate(membership: Bools, codes: Ints) -> Ints:
    """Region x class counts of rows whose sets are known."""
    n_classes = membership.shape[1]
    region = visible_region_of(membership)
    n_regions = 4
    if n_classes > 2:
        missed = ~membership[np.arange(len(codes)), codes]
        region = region + ((region >= n_classes) & missed)
        n_regions = n_classes + 3
    counts = np.bincount(region * n_classes + codes, minlength=n_regions * n_classes)
    return counts.reshape(n_regions, n_classes)
