"""Whether scores say anything about the true class."""

import numpy as np

from conformal_monitor.core.calibration import Sample

_WEAKEST = 0.55  # mean AUC; a coin has 0.5
_MOST_ROWS = 20_000
_MOST_CLASSES = 30


def mean_auc(sample: Sample) -> float | None:
    """The one-against-the-rest AUC, averaged over the commonest classes by their cases."""
    some = sample.thinned()
    some = some.take(np.arange(len(some))[:: 1 + len(some) // _MOST_ROWS])
    cases = np.bincount(some.codes, minlength=len(some.classes))
    commonest = [c for c in np.argsort(-cases)[:_MOST_CLASSES] if 0 < cases[c] < len(some)]
    areas = []
    for position in commonest:
        is_own = some.codes == position
        own, others = some.scores[is_own, position], np.sort(some.scores[~is_own, position])
        below = sum(np.searchsorted(others, own, side).mean() for side in ("left", "right")) / 2
        areas.append(1 - below / len(others))
    return float(np.average(areas, weights=cases[commonest])) if areas else None


def lacks_signal(sample: Sample) -> bool:
    area = mean_auc(sample)
    return area is not None and area < _WEAKEST
