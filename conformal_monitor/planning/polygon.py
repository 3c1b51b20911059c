"""Inverse pricing: the costs at which a convention is the cheapest use of a rule's regions."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Floats, Label
from conformal_monitor.core.policy import PolicyLike
from conformal_monitor.core.table import Table
from conformal_monitor.planning.costs import (
    Costs,
    action_name,
    actions_of,
    positive_position,
)

_Point = tuple[Fraction, Fraction]
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _HalfPlane:
    """``constant + per_false_negative * x + per_deferral * y >= 0``, with a false positive at 1."""

    region: str
    rival: str
    constant: int
    per_false_negative: int
    per_deferral: int

    def at(self, x: Any, y: Any) -> Any:
        return self.constant + self.per_false_negative * x + self.per_deferral * y


@dataclass(frozen=True)
class CostPolygon:
    """The costs at which a convention is optimal for a table. A planning aid.

    Its coordinates are the costs of a false negative and of a deferral, each divided by the cost
    of a false positive (lambda and rho in Zwart, 2026). It is exact for the table's counts, and
    so carries their sampling error.
    """

    _table: Table
    _half_planes: tuple[_HalfPlane, ...]

    @property
    def empty(self) -> bool:
        return not any(x > 0 for x, _ in self._corners)

    @property
    def bounded(self) -> bool:
        return not any(self._far in corner for corner in self._corners)

    def contains(self, false_negative: float, deferral: float, false_positive: float = 1) -> bool:
        """Whether the convention is optimal at these costs."""
        Costs(false_negative=false_negative, false_positive=false_positive, deferral=deferral)
        x, y = false_negative / false_positive, deferral / false_positive
        slack = _ROUNDING * self._table.n * min(1, x)
        return all(plane.at(x, y) >= -slack for plane in self._half_planes)

    def vertices(self, within: tuple[float, float] | None = None) -> Floats:
        """The corners, anticlockwise. An unbounded polygon needs upper limits to cut it at."""
        if within is None and not self.bounded and not self.empty:
            raise InputError(
                "The convention stays optimal at costs without limit, so the polygon is open. "
                "Cut it with within=(largest false-negative ratio, largest deferral ratio)."
            )
        corners = self._corners if within is None else self._cut(*map(Fraction, within))
        return np.array([] if self.empty else corners, dtype=float).reshape(-1, 2)

    def to_frame(self) -> pd.DataFrame:
        """The conditions, one for each region and rival action: a row's terms add up to >= 0."""
        return pd.DataFrame([vars(plane) for plane in self._half_planes])

    def __repr__(self) -> str:
        return f"<CostPolygon: {self.describe()}>"

    def describe(self) -> str:
        """The polygon's extent in words."""
        if self.empty:
            return "optimal at no costs"
        spans = [
            f"{float(min(axis)):.3g} "
            + ("or more" if max(axis) >= self._far_enough else f"to {float(max(axis)):.3g}")
            for axis in zip(*self._corners, strict=True)
        ]
        return (
            f"optimal only if, with a false positive at 1, a false negative costs {spans[0]} "
            f"and a deferral {spans[1]}"
        )

    @property
    def _far_enough(self) -> Fraction:
        # By Cramer's rule, no two edges with counts for coefficients meet this far out.
        return Fraction(2 * self._table.n**2 + 1)

    @property
    def _far(self) -> Fraction:
        # No edge is flatter than 1 in n, so an open one is far enough out on both axes by here.
        return self._far_enough * 2 * self._table.n

    @cached_property
    def _corners(self) -> list[_Point]:
        return self._cut(self._far, self._far)

    def _cut(self, width: Fraction, height: Fraction) -> list[_Point]:
        zero = Fraction(0)
        corners = [(zero, zero), (width, zero), (width, height), (zero, height)]
        for plane in self._half_planes:
            corners = _clip(corners, plane)
        return corners


def cost_polygon(
    audit: Audit | Table, convention: PolicyLike = "commit_reject", positive: Label | None = None
) -> CostPolygon:
    """Find the costs at which a convention is the cheapest way to act on a rule's regions.

    A convention commits where it reports exactly one class, and defers elsewhere. Two classes
    only; ``positive`` is by default the second.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000], alpha=0.02).audit(p[2000:], y[2000:])
    >>> cm.cost_polygon(audit).contains(false_negative=2, deferral=0.3)
    True
    """
    table = audit.table if isinstance(audit, Audit) else audit
    if len(table.classes) != 2 or not table.n:
        raise InputError(
            f"The polygon needs labelled rows and two classes, but the table has {table.n} rows "
            f"and {len(table.classes)} classes. Costs.price works for any number of classes."
        )
    at = positive_position(positive, table.classes)
    planes = []
    for region, counts, own in zip(
        table.regions, table.counts, actions_of(convention, table.classes), strict=True
    ):
        # Action x (false positives, false negatives, deferrals) that it would incur here.
        incurred = np.zeros((3, 3), dtype=np.int64)
        incurred[[at, 1 - at, 2], [0, 1, 2]] = counts[1 - at], counts[at], counts.sum()
        planes += [
            _HalfPlane(region, action_name(rival, table.classes), *excess.tolist())
            for rival, excess in enumerate(incurred - incurred[own])
            if rival != own and counts.any()
        ]
    return CostPolygon(table, tuple(planes))


def _clip(corners: list[_Point], plane: _HalfPlane) -> list[_Point]:
    kept = []
    for start, end in zip(corners, corners[1:] + corners[:1], strict=True):
        here, there = plane.at(*start), plane.at(*end)
        if here >= 0:
            kept.append(start)
        if here * there < 0:
            share = here / (here - there)
            kept.append(
                (start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1]))
            )
    return list(dict.fromkeys(kept))
