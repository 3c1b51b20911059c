"""Each class's scores by bin, with its threshold."""

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import Floats, Ints, Label
from conformal_monitor.core.rule import Rule
from conformal_monitor.reporting import wording
from conformal_monitor.reporting.charts import Axis, Chart
from conformal_monitor.reporting.wording import percent

_SLIVER = 0.055


def score_chart(audit: Audit, label: Label, observed: Counts, expected: Counts | None) -> Chart:
    """Bins have equal widths, since saturated scores would crowd a true scale into its ends.

    The worst fit is on the left, so the misses lie left of the threshold.
    """
    rule = audit.rule
    index = rule.classes.index(label)
    cuts = _cuts(rule, index)[::-1]

    def by_bin(counts: Counts) -> Ints:
        return np.asarray(counts.cells[index, : len(cuts) + 1].sum(axis=1)[::-1])

    threshold = int((~rule.binning.covered[index, : len(cuts) + 1]).sum())
    starts = _without_slivers(by_bin(rule.calibration_counts), threshold)
    seen, usual = (np.add.reduceat(by_bin(c), starts) for c in (observed, expected or observed))
    shares, usual_shares = seen / max(seen.sum(), 1), usual / max(usual.sum(), 1)
    bins, missed = len(starts), starts.index(threshold)
    edges = [
        _figure(cut if rule.own_scores else 1 - cut) for cut in cuts[[s - 1 for s in starts[1:]]]
    ]
    stride = -(-bins // 5)
    ticks = tuple((at, text) for at, text in enumerate(edges, 1) if (at - missed) % stride == 0)
    scale = "score" if rule.own_scores else "probability"
    chart = Chart(
        f"True class {wording.shortened(label, 40)}",
        Axis(0, bins, ticks, f"{scale} given to the true class, in bins"),
        Axis.around([0, *shares, *usual_shares], wording.level),
        f"{int(seen[:missed].sum()):,} of {int(seen.sum()):,} missed",
    )
    bars = [(at + 0.08, at + 0.92, 0.0, share) for at, share in enumerate(shares)]
    chart.boxes(bars[:missed], "missed")
    chart.boxes(bars[missed:], "main")
    if expected is not None:
        steps = ((at + side, share) for at, share in enumerate(usual_shares) for side in (0, 1))
        chart.line(steps, "envelope")
    if missed:
        chart.uprights([(missed, "threshold")], "limit")
    ends = ["worst", *edges, "best"]
    for at in range(bins):
        lines = [
            f"{scale.capitalize()} {ends[at]} to {ends[at + 1]}: "
            f"{'missed' if at < missed else 'covered'}",
            f"{seen[at]:,} of {seen.sum():,} ({percent(shares[at])})",
            *([] if expected is None else [f"The audit had {percent(usual_shares[at])}"]),
        ]
        chart.tip(at + 0.5, "\n".join(lines))
    return chart


def _without_slivers(calibration: Ints, threshold: int) -> list[int]:
    """Where bars start. A bin that a threshold split is drawn with its neighbour on that side."""
    starts, least = [0], calibration.sum() * _SLIVER
    for at in range(1, len(calibration)):
        side_ends = threshold if at < threshold else len(calibration)
        smaller = min(calibration[starts[-1] : at].sum(), calibration[at:side_ends].sum())
        if at == threshold or smaller >= least:
            starts.append(at)
    return starts


def _cuts(rule: Rule, index: int) -> Floats:
    """The scores between one class's bins, rising."""
    binning = rule.binning
    if isinstance(binning, LineBinning):
        cuts = binning.cuts[np.flatnonzero(np.diff(binning.view_bins[index]))]
        cuts = cuts if index == 0 else 1 - cuts[::-1]
    else:
        cuts = binning.class_cuts[index]
    return cuts[np.isfinite(cuts)]


def _figure(value: float) -> str:
    """Rounding to six places hides the tolerance for ties."""
    value = round(value, 6) + 0.0
    return f"{value:.4g}" if 0.99 < value < 1 else f"{value:.2g}" if value < 1 else f"{value:.3g}"
