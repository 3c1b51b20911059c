"""The chance with which a row was picked for labelling."""

from typing import Any

import numpy as np

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import UNLABELLED, Floats, Ints

REMEDY = (
    "Give each labelled row the chance, above 0 and at most 1, with which it was picked: 1 if it "
    "is always labelled, 0.1 if one in ten is."
)


def as_chances(given: Any, codes: Ints) -> Floats:
    """Checked chances, from one number or one a row. An unlabelled row's may be missing."""
    try:
        chances = np.broadcast_to(np.asarray(given, dtype=float), codes.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"label_chance must be one number, or one for each of the {len(codes):,} rows. {REMEDY}"
        ) from None
    if (wrong := are_wrong(chances, codes)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"label_chance is {described(chances[at])} at position {at}, and cannot be used in "
            f"{int(wrong.sum()):,} labelled rows. {REMEDY}"
        )
    return chances


def are_wrong(chances: Floats, codes: Ints) -> Any:
    return (codes != UNLABELLED) & ~((chances > 0) & (chances <= 1))


def described(chance: float) -> str:
    return "missing" if np.isnan(chance) else f"{chance:g}"
