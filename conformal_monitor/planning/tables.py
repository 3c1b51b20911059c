"""Tables of sets that no single rule produced, or of many rules at once."""

from collections.abc import Sequence

import numpy as np

from conformal_monitor.core.binning import make_binning
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.inputs import Bools, Floats, Ints, Label
from conformal_monitor.core.intervals import beta_binomial_envelope
from conformal_monitor.core.kpi import KPI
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


def kpi_counts(kpi: KPI, classes: Sequence[Label], tables: Ints) -> tuple[Ints, Ints]:
    """A KPI's count and denominator in each of a stack of tables."""
    counted, among = kpi.masks(classes)
    return tables[:, counted].sum(axis=1), tables[:, among].sum(axis=1)


def window_range(
    count: int, total: int, share: float, level: float = 0.95, shrinkage: float = 1
) -> tuple[float, float] | None:
    """A KPI's envelope as rates, in a window that has ``share`` times the table's rows."""
    cases = round(total * share)
    if not cases:
        return None
    envelope = beta_binomial_envelope(count, total, cases, level, shrinkage=shrinkage)
    return envelope.low / cases, envelope.high / cases


def kpi_rates(kpi: KPI, classes: Sequence[Label], tables: Ints) -> Floats:
    """A KPI's rate in each of a stack of tables; NaN where its denominator is empty."""
    counts, totals = kpi_counts(kpi, classes, tables)
    return np.divide(counts, np.where(totals > 0, totals, np.nan))
