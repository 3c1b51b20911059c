"""Choosing which cases to label, when not all can be."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.binning import OWN
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Bools, Floats
from conformal_monitor.core.rule import Rule

# No case's chance is below this share of an even one: a change may come where the model is sure.
_FLOOR = 0.4
_MODEL_ROWS = 30  # what the model's own probability is worth against calibration rows


def pick_labels(
    rule: Rule, proba: Any, budget: float, *, all_deferred: bool = True, seed: int | None = None
) -> pd.DataFrame:
    """Pick cases to label: every deferred one, and the others where a label tells most.

    A case is likelier to be picked the more it could show about some class's coverage, above all
    a rare class's. Store ``label_chance`` with the rows, and name it as ``label_chance`` in audits.

    Parameters
    ----------
    proba
        Probabilities as for :meth:`Rule.predict`, or the frame that it returned.
    budget
        The labels to expect in all, deferred cases included: a number, or a share below 1.
    all_deferred
        If False, deferred cases compete for the budget like any other.
    seed
        Makes the picks repeatable. Give each batch of cases its own.

    Returns
    -------
    A row for each case, with ``picked`` and ``label_chance``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> p = rng.beta(0.2, 0.2, 3000)
    >>> rule = cm.calibrate(p[:2000], rng.random(2000) < p[:2000])
    >>> picks = cm.pick_labels(rule, p[2000:], budget=200, seed=1)
    >>> round(picks["label_chance"].sum())
    200
    """
    if not isinstance(rule, Rule):
        raise InputError(f"pick_labels needs a rule, not a {type(rule).__name__}.")
    index = proba.index if isinstance(proba, pd.Series | pd.DataFrame) else None
    names = [f"{'score' if rule.own_scores else 'proba'}_{label}" for label in rule.classes]
    if isinstance(proba, pd.DataFrame) and set(names) <= set(proba.columns):
        proba = proba[names].to_numpy()
    chances = label_chances(rule, rule.checked(proba), budget, all_deferred)
    picked = np.random.default_rng(seed).random(len(chances)) < chances
    return pd.DataFrame({"picked": picked, "label_chance": chances}, index=index)


def label_chances(rule: Rule, values: Floats, budget: float, all_deferred: bool = True) -> Floats:
    labels = labels_in(budget, len(values))
    member = rule.binning.membership(values)
    free = member.sum(axis=1) == 1 if all_deferred else np.ones(len(values), bool)
    chances, spare = np.ones(len(values)), labels - int((~free).sum())
    if spare >= free.sum():
        return chances
    if spare <= 0:
        raise InputError(
            f"A budget of {labels:,.0f} labels leaves none for the cases that the model decides "
            f"alone, since {int((~free).sum()):,} of {len(values):,} are deferred. Raise it, or "
            "let deferred cases go unlabelled too with all_deferred=False."
        )
    worth = _worth(rule, values[free], member[free])
    floor, low, high = _FLOOR * spare / free.sum(), 0.0, 1 / worth.min()
    for _ in range(60):
        scale = (low + high) / 2
        is_too_much = np.clip(scale * worth, floor, 1).sum() > spare
        low, high = (low, scale) if is_too_much else (scale, high)
    # Short numbers survive any file format, and give engines few groups to count.
    exact = np.clip(high * worth, floor, 1)
    digits = 10 ** (2 - np.floor(np.log10(exact)))
    chances[free] = np.round(exact * digits) / digits
    return chances


def labels_in(budget: float, cases: int) -> float:
    if isinstance(budget, Real) and not isinstance(budget, bool):
        if 0 < budget < 1:
            return budget * cases
        if isinstance(budget, Integral) and budget > 0:
            return float(budget)
    raise InputError(
        f"The budget must be a whole number of labels, or a share below 1; got {budget!r}."
    )


def _worth(rule: Rule, values: Floats, member: Bools) -> Floats:
    """Neyman's allocation for the sum of the variances of the classes' miss rates."""
    cases = np.maximum(rule.calibration_counts.weighed.cells[0].sum(axis=(1, 2)), 1)
    alpha = np.array([entry.alpha for entry in rule.by_class])
    # Scores of one's own say nothing about chances, so only the set is used.
    likely = np.where(member, 1 - alpha, alpha * cases / cases.sum()) if rule.own_scores else values
    if (seen := rule.calibration_counts.standings) is not None:
        # The model may be surer, or less sure, than the calibration rows bear out.
        alike = seen[np.arange(len(cases)), rule.binning.standings(values)]
        likely = (alike[..., OWN] + _MODEL_ROWS * likely) / (alike.sum(axis=2) + _MODEL_ROWS)
    moves = (~member - alpha) ** 2 / (alpha * (1 - alpha)) / (cases / cases.sum()) ** 2
    return np.asarray(np.sqrt((likely * moves).sum(axis=1)) + 1e-9)
