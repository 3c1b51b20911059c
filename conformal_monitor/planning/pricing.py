"""Costs in service: each window's cost per case, and whether the convention is still optimal."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr

from conformal_monitor.core.inputs import Floats, Ints, Label, find_class
from conformal_monitor.core.regions import visible_regions
from conformal_monitor.core.table import Table
from conformal_monitor.planning.costs import Costs, Pricing, action_name
from conformal_monitor.settings.combined import Settings

# The chance of a notice in a window whose convention is optimal, if only just.
_NOTICE_LEVEL = 1e-4


def configured_costs(settings: Settings, classes: Sequence[Label]) -> Costs | None:
    """The costs in the settings, if any, checked against the classes."""
    costs = _costs(settings, classes)
    if costs is not None:
        costs._losses(classes)
    return costs


def configured_positive(settings: Settings, classes: Sequence[Label]) -> Label:
    """As for ``--probability``, by default the second in sorted order, not the model's second."""
    if settings.positive is None:
        return sorted(classes)[1]
    return classes[find_class(settings.positive, classes, "positive")]


def _costs(settings: Settings, classes: Sequence[Label]) -> Costs | None:
    if settings.costs is None:
        return None
    given = settings.costs
    if "false_negative" in given:
        return Costs(
            false_negative=given["false_negative"],
            false_positive=given["false_positive"],
            deferral=given["deferral"],
            positive=configured_positive(settings, classes),
        )
    wrong = dict.fromkeys(classes, given["wrong"]) if "wrong" in given else {}
    for name, cost in given.items():
        if name.startswith("wrong:"):
            wrong[classes[find_class(name.removeprefix("wrong:"), classes, "costs")]] = cost
    return Costs(wrong=wrong, deferral=given["deferral"])


def window_costs(table: Table, settings: Settings) -> tuple[dict[str, float], str | None]:
    """A window's metrics, and a notice if another action is cheaper beyond doubt."""
    costs = configured_costs(settings, table.classes)
    if costs is None or not table.n:
        return {}, None
    pricing = even = costs.price(table)
    if table.weights is not None:
        # The cost is that of all cases; the doubt, that of a sample at the least chance.
        pricing, even = (
            costs.price(Table(table.classes, np.rint(table.cases / step).astype(np.int64)))
            for step in (1, min(table.heaviest, table.cases.max()))
        )
    return {"cost": pricing.cost, "cost/best": pricing.best_cost}, _notice(even)


def _notice(pricing: Pricing) -> str | None:
    n_regions, n_rivals = len(pricing._actions), len(pricing.classes)
    needed = math.log(n_regions * n_rivals / _NOTICE_LEVEL)
    findings = [
        f"in region {region} it is cheaper to {action_name(best, pricing.classes)} than to "
        f"{action_name(own, pricing.classes)}"
        for region, counts, own, best in zip(
            visible_regions(pricing.classes),
            pricing._counts,
            pricing._actions,
            pricing._best_actions,
            strict=True,
        )
        if best != own and _evidence(counts, pricing._losses[own] - pricing._losses[best]) >= needed
    ]
    if not findings:
        return None
    return (
        f"At these costs, committing on singletons and deferring the rest is not optimal: "
        f"{'; '.join(findings)}. Run plan on recent rows to compare settings."
    )


def _evidence(counts: Ints, saving: Floats) -> float:
    """Minus the log of Chernoff's bound on a mean saving this large, if the true one is <= 0."""
    low, span = saving.min(), np.ptp(saving)
    if low >= 0:
        return math.inf
    seen, even = min(1.0, (counts @ saving / counts.sum() - low) / span), -low / span
    return float(counts.sum() * (rel_entr(seen, even) + rel_entr(1 - seen, 1 - even)))
