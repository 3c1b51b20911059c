"""Limits on KPIs, and whether an audit shows that they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.ssbc import check_share

Bounds = Mapping[str, float] | Mapping[KPI, float] | None


@dataclass(frozen=True)
class Constraint:
    kpi: KPI
    bound: float
    upper: bool

    @property
    def sign(self) -> int:
        """``sign * (rate - bound)`` is positive where the limit is broken."""
        return 1 if self.upper else -1

    def holds(self, rate: float | None) -> bool:
        return rate is not None and self.sign * (rate - self.bound) <= 0

    def __str__(self) -> str:
        return f"{self.kpi.key} at {'most' if self.upper else 'least'} {self.bound * 100:.4g}%"


def make_limits(at_most: Bounds, at_least: Bounds) -> tuple[Constraint, ...]:
    limits: list[Constraint] = []
    for bounds, upper in ((at_most, True), (at_least, False)):
        for kpi, bound in (bounds or {}).items():
            if not isinstance(bound, Real) or not 0 <= float(bound) <= 1:
                raise InputError(f"The limit on {kpi} must be a rate from 0 to 1; got {bound!r}.")
            limits.append(Constraint(resolve_kpi(kpi), float(bound), upper))
    return tuple(limits)


@dataclass(frozen=True)
class _Check:
    limit: Constraint
    rate: float | None
    worst: float
    total: int

    @property
    def certified(self) -> bool:
        return self.limit.holds(self.worst)

    def __str__(self) -> str:
        if self.rate is None:
            return f"Not certified: {self.limit}, since the audit has no such cases."
        figures = (
            f"{self.rate:.2%} of {self.total:,} audit rows, and at worst {self.worst:.2%} in truth"
        )
        if self.certified:
            return f"Certified: {self.limit} ({figures})."
        near = self.limit.holds(self.rate)
        remedy = "More rows may settle it" if near else "Loosen the limit or add rows"
        return f"Not certified: {self.limit} ({figures}). {remedy}."


@dataclass(frozen=True)
class Certificate:
    """A chosen setting's rule and audit, from rows that took no part in the choice.

    Each limit is checked by a one-sided Clopper-Pearson bound. The chance that any limit is
    certified although the rule breaks it is at most ``1 - level``.
    """

    audit: Audit
    level: float
    _checks: tuple[_Check, ...]

    @classmethod
    def of(cls, audit: Audit, limits: Sequence[Constraint], level: float = 0.95) -> Self:
        if audit.proxy:
            raise InputError(
                "Leave-one-out cannot certify a chosen setting. Keep rows for an audit, or give "
                "alpha and delta yourself."
            )
        if check_share("level", level) <= 0.5:
            raise InputError(f"A certificate's level must be above 0.5; got {level!r}.")
        checks = []
        for limit in limits:
            interval = audit.interval(limit.kpi, level=1 - 2 * (1 - level) / len(limits))
            worst = interval.high if limit.upper else interval.low
            checks.append(_Check(limit, audit.rate(limit.kpi), worst, interval.total))
        return cls(audit, level, tuple(checks))

    @property
    def certified(self) -> bool:
        return all(check.certified for check in self._checks)

    @property
    def lines(self) -> tuple[str, ...]:
        chosen = ", ".join(
            f"class {c.label}: alpha {c.alpha:g}, delta {c.delta:.4g}"
            for c in self.audit.rule.by_class
        )
        confidence = f" Limits are checked together at {self.level * 100:g}% confidence."
        return (
            f"The setting ({chosen}) was chosen on rows kept out of calibration and audit."
            + confidence * bool(self._checks),
            *map(str, self._checks),
        )

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.to_dict()["limits"])

    def to_dict(self) -> Json:
        limits = [
            {
                "kpi": check.limit.kpi.key,
                "side": "at_most" if check.limit.upper else "at_least",
                "limit": check.limit.bound,
                "rate": check.rate,
                "worst": check.worst,
                "certified": check.certified,
            }
            for check in self._checks
        ]
        return {"rule_id": self.audit.rule.rule_id, "level": self.level, "limits": limits}

    def __repr__(self) -> str:
        return "\n".join(self.lines)
