"""Each class's scores as a histogram of the rule's own bins, with its threshold."""

from itertools import pairwise

import numpy as np

from conformal_monitor.core import wording
from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import Floats, Ints, Label
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.wording import percent
from conformal_monitor.reporting.charts import Axis, Chart

_LEAST_SHARE_OF_A_BAR = 0.055
_NARROWEST_BAR = 0.012
_UNIT_WIDTH = 0.1


def score_chart(rule: Rule, label: Label, observed: Counts, expected: Counts | None) -> Chart:
    """The worst fit is on the left, so the misses lie left of the threshold."""
    index = rule.classes.index(label)
    cuts = _cuts(rule, index)[::-1]

    def by_bin(counts: Counts) -> Ints:
        cases = counts.weighed.cells[0, index, : len(cuts) + 1].sum(axis=1)
        return np.asarray(np.rint(cases[::-1]), np.int64)

    threshold = int((~rule.binning.covered[index, : len(cuts) + 1]).sum())
    starts = _without_slivers(by_bin(rule.calibration_counts), threshold)
    seen, usual = (np.add.reduceat(by_bin(c), starts) for c in (observed, expected or observed))
    shares, usual_shares = seen / max(seen.sum(), 1), usual / max(usual.sum(), 1)
    missed = starts.index(threshold)
    edges = [cuts[at - 1] if rule.own_scores else 1 - cuts[at - 1] for at in starts[1:]]
    axis, places, unit = _placed(edges, missed, rule.own_scores)
    heights, usual_heights = (each * unit / np.diff(places) for each in (shares, usual_shares))
    chart = Chart(
        f"True class {wording.shortened(label, 40)}",
        axis,
        Axis.around([0, *heights, *usual_heights], wording.level),
        f"{int(seen[:missed].sum()):,} of {int(seen.sum()):,} missed",
    )
    spans, gap = list(pairwise(places)), 0.002 * axis.high
    bars = [(a + gap, b - gap, 0.0, top) for (a, b), top in zip(spans, heights, strict=True)]
    chart.boxes(bars[:missed], "missed")
    chart.boxes(bars[missed:], "main")
    if expected is not None:
        steps = zip(spans, usual_heights, strict=True)
        chart.line(((x, height) for span, height in steps for x in span), "envelope")
    if missed:
        chart.uprights([(places[missed], f"threshold {_figure(edges[missed - 1])}")], "limit")
    ends = ["highest", "lowest"] if rule.own_scores else ["0", "1"]
    for at, (low, high) in enumerate(pairwise([ends[0], *map(_figure, edges), ends[1]])):
        lines = [
            f"From {low} to {high}: {'missed' if at < missed else 'covered'}",
            f"{seen[at]:,} of {seen.sum():,} ({percent(shares[at])})",
            *([] if expected is None else [f"The audit had {percent(usual_shares[at])}"]),
        ]
        chart.tip(sum(spans[at]) / 2, "\n".join(lines))
    return chart


def _placed(edges: list[float], missed: int, own_scores: bool) -> tuple[Axis, list[float], float]:
    """The axis, the bars' ends on it, and the width of a bar whose height is its share.

    Saturated probabilities would crowd into the end of a true scale, so they get equal widths.
    """
    places = [0.0, *edges, 1.0]
    if not own_scores and np.diff(places).min() >= _NARROWEST_BAR:
        title = f"probability of the true class (height: cases per {_UNIT_WIDTH})"
        return (
            Axis(0, 1, tuple((n / 5, f"{n / 5:g}") for n in range(6)), title),
            places,
            _UNIT_WIDTH,
        )
    bars = len(edges) + 1
    stride = -(-bars // 4)
    ticks = tuple((at, _figure(e)) for at, e in enumerate(edges, 1) if (at - missed) % stride == 0)
    title = f"{'score' if own_scores else 'probability'} of the true class, not to scale"
    return Axis(0, bars, ticks, title), list(map(float, range(bars + 1))), 1


def _without_slivers(calibration: Ints, threshold: int) -> list[int]:
    """Where bars start. A bin that a threshold split is drawn with its neighbour on that side."""
    starts, least = [0], calibration.sum() * _LEAST_SHARE_OF_A_BAR
    for at in range(1, len(calibration)):
        side_ends = threshold if at < threshold else len(calibration)
        smaller = min(calibration[starts[-1] : at].sum(), calibration[at:side_ends].sum())
        if at == threshold or smaller > least:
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
    return f"{value:g}" if 0.99 < value < 1 else f"{value:.3g}"
