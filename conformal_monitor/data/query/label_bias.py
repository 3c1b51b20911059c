"""Whether the labelled rows are clearly no random part of all rows."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import kl_div

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.inputs import Bools, Floats
from conformal_monitor.core.rule import Rule

_CHANCE = 1e-4
_SMALLEST_SKEW = 0.02  # a mix of outcomes that differs by less moves no rate
_HALF_LIFE_LABELS = 100


class BiasWatch:
    """Tests each window, and for the sake of small ones also a fading sum of those before it.

    A sum has two rows: each outcome's labels, and those it would have had by chance.
    """

    def __init__(self, window: int, stored: Sequence[Sequence[float]] | None) -> None:
        self._sums: dict[int, Floats] = {window: np.array(stored)} if stored else {}

    def after(self, window: int) -> list[list[float]] | None:
        return self._sums[window].tolist() if window in self._sums else None

    def look(self, window: int, parts: Sequence[tuple[Rule, Counts]]) -> str | None:
        """A warning, if the window is biased."""
        # Labels that were picked with known chances are fair if what thinning leaves of them is.
        parts = (
            [(rule, counts.thinned(np.random.default_rng(window))) for rule, counts in parts]
            if any(c.weights for _, c in parts)
            else parts
        )
        total, labels = sum(c.rows for _, c in parts), sum(c.labelled for _, c in parts)
        self._sums.pop(window, None)
        if not labels and window - 1 in self._sums:
            self._sums[window] = self._sums[window - 1]
        if labels in (0, total):
            return None
        rows, labelled = _by_outcome(parts)
        own = np.array([labelled, rows * labels / total])
        faded = self._sums.get(window - 1, 0) * 0.5 ** (labels / _HALF_LIFE_LABELS)
        recent = self._sums[window] = own + faded
        # Chernoff's bound holds for draws without replacement, and for weights of at most 1.
        for counts, tails, span in (
            (own, _exact_tails(rows, labelled), "this window"),
            (recent, np.exp(-kl_div(*recent)), "the recent windows"),
        ):
            unlikely: Bools = 2 * len(rows) * tails < _CHANCE
            skew = np.abs(counts[0] - counts[1]) / counts[0].sum()
            if unlikely.any() and skew.sum() / 2 >= _SMALLEST_SKEW:
                at = int(np.argmax(skew * unlikely))
                seen, fair = counts[:, at] / counts[0].sum()
                return (
                    f"The audit is biased: in {span}, {_names(parts[0][0])[at]} are {fair:.0%} of "
                    f"all cases but {seen:.0%} of the labelled ones. Unless more "
                    "labels are to come, label a random sample, or give label_chance."
                )
        return None


def _exact_tails(rows: Floats, labelled: Floats) -> Floats:
    from scipy.stats import hypergeom

    draw = (rows.sum(), rows, labelled.sum())
    return np.asarray(np.minimum(hypergeom.cdf(labelled, *draw), hypergeom.sf(labelled - 1, *draw)))


def _names(rule: Rule) -> list[str]:
    committed = [f"cases committed to class {label}" for label in rule.classes]
    return ["abstentions", *committed, "hedged cases"]


def _by_outcome(parts: Iterable[tuple[Rule, Counts]]) -> Floats:
    """All rows and the labelled ones, in the order of ``_names``."""
    totals = []
    for rule, counts in parts:
        k = len(rule.classes)
        if isinstance(rule.binning, LineBinning):
            outcome = rule.binning.view_membership @ [1, 2]
        else:
            outcome = np.r_[1 : k + 1, np.full(k, k + 1), 0]
        both = counts.views, counts.views[:-1]
        totals.append([np.bincount(outcome, views.sum(axis=0), k + 2) for views in both])
    return np.asarray(np.sum(totals, axis=0))
