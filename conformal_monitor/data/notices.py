"""What a user should hear about a window's rows."""

import numpy as np

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.rule import Rule

_CHANCE = 1e-4
_SMALLEST_SKEW = 0.02


def about_ids(repeats: int, references: int, clashes: int) -> list[str]:
    said = {
        f"{repeats:,} rows repeat an earlier id, and each id was counted once.": repeats,
        f"{references:,} rows were used at registration, and were left out.": references,
        f"{clashes:,} ids have labels that conflict, and count as unlabelled.": clashes,
    }
    return [sentence for sentence, rows in said.items() if rows]


def about_sets(conflicts: int) -> list[str]:
    sentence = (
        f"{conflicts:,} rows log a prediction_set that their probabilities do not give under the "
        "rule. The audit goes by the probabilities."
    )
    return [sentence] * bool(conflicts)


def about_bias(rule: Rule, counts: Counts) -> str | None:
    """A warning if the labelled rows are clearly no random part of all rows.

    Exact tests compare each outcome's labelled share with the rest. The labelled rows' mix of
    outcomes must also differ enough to move a rate.
    """
    if counts.labelled in (0, counts.rows):
        return None
    from scipy.stats import hypergeom

    outcomes = _outcomes(rule)
    names, group = np.unique(outcomes, return_inverse=True)
    rows = np.bincount(group, counts.views.sum(axis=0))
    labelled = np.bincount(group, counts.views[:-1].sum(axis=0))
    skew = labelled / counts.labelled - rows / counts.rows
    draw = (counts.rows, rows, counts.labelled)
    tails = np.minimum(hypergeom.cdf(labelled, *draw), hypergeom.sf(labelled - 1, *draw))
    unlikely = 2 * len(names) * tails < _CHANCE
    if not unlikely.any() or np.abs(skew).sum() / 2 < _SMALLEST_SKEW:
        return None
    at = int(np.argmax(np.abs(skew) * unlikely))
    rest = (counts.labelled - labelled[at]) / (counts.rows - rows[at])
    return (
        f"The audit of this window is biased: {labelled[at] / rows[at]:.0%} of {names[at]} have a "
        f"label, against {rest:.0%} of the others. Label a random sample of all cases."
    )


def _outcomes(rule: Rule) -> list[str]:
    """What became of the cases in each view."""
    committed = [f"the cases committed to class {label}" for label in rule.classes]
    hedged, abstained = "the hedged cases", "the abstentions"
    if isinstance(rule.binning, LineBinning):
        regions = rule.binning.view_membership @ [1, 2]
        return [[abstained, *committed, hedged][region] for region in regions]
    return [*committed, *[hedged] * len(committed), abstained]
