"""What is taken as exchangeable, rows or whole windows, and what the reference says of windows."""

import math
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Literal, Self

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.formats import Json
from conformal_monitor.core.groups import DAY, Span
from conformal_monitor.core.variation import INDEPENDENT, Dispersion, Variation

if TYPE_CHECKING:
    from conformal_monitor.core.audit import Audit

Choice = Literal["auto", "row", "window"]

MOST_INHERITED = 20  # windows' worth of what windows under another rule showed

_REASONS = {
    "asked": "as the option unit asks",
    "time": "since they are spans of time",
    "groups": "since the audit's rows come in groups",
    "alike": "since neighbouring rows of the reference resemble each other",
    "independent": "since nothing in the reference shows that neighbouring rows are alike",
    "earlier": "as they were when this baseline began",
}
_LEARNED_AFTER = 14  # windows
_SHORT_REFERENCE = 6 * DAY
_GUESS_WITHOUT_GROUPS = 10
_WORTH_WITHOUT_GROUPS = 2  # windows: a shuffled reference may come from a day or two


@dataclass(frozen=True)
class Unit:
    """The unit in force, why, and how much windows have varied so far."""

    name: Literal["row", "window"] = "row"
    reason: str = "earlier"
    variation: Variation = INDEPENDENT

    @classmethod
    def choose(cls, choice: Choice, audit: "Audit", span: Span) -> Self:
        """``span`` is the length of a window."""
        if choice != "auto":
            return cls(choice, "asked")
        if isinstance(span, timedelta):
            return cls("window", "time")
        if audit.groups is not None and audit.groups.differ:
            return cls("window", "alike")
        if audit.groups is not None and span is None:
            return cls("window", "groups")
        return cls("row", "independent")

    @property
    def learning(self) -> bool:
        return self.name == "window" and self.variation.windows < _LEARNED_AFTER

    def sentence(self, audit: "Audit") -> str:
        why = _REASONS[self.reason]
        if self.name == "row":
            remedy = "If days or batches have their own luck, set unit to window."
            if self.reason == "earlier":
                remedy = "The next baseline chooses afresh."
            return f"Rows are the unit, {why}." + f" {remedy}" * (self.reason != "asked")
        seen = self.variation.windows
        if self.learning:
            return (
                f"Whole windows are the unit, {why}. How much they vary is still being learned "
                f"({seen} of {_LEARNED_AFTER} seen), so envelopes are wider and alerts slower."
            )
        points = {}
        for label in audit.rule.classes:
            rate = audit.rate("coverage", label) or 0
            points[label] = 100 * math.sqrt(
                self.variation.of(f"coverage:{label}") * rate * (1 - rate)
            )
        label = max(points, key=points.__getitem__)
        return (
            f"Whole windows are the unit, {why}. Beyond sampling noise, a class's coverage varies "
            f"between them by up to {points[label]:.1f} points (class {label}; one standard "
            f"deviation, from {seen:,} windows)."
        )

    def to_dict(self) -> Json:
        varies = {"variation": self.variation.to_dict()} if self.name == "window" else {}
        return {"name": self.name, "reason": self.reason} | varies

    @classmethod
    def from_dict(cls, stored: Json | None, audit: "Audit") -> Self:
        """Format 1 stored none, and knew only rows."""
        if stored is None:
            return cls()
        if "variation" not in stored:
            return cls(stored["name"], stored["reason"])
        variation = Variation.from_dict(stored["variation"], audit.usual_kpis)
        return cls(stored["name"], stored["reason"], variation)


def groups_advice(audit: "Audit") -> str:
    """What the reference is worth and what would help, if its groups cost it much."""
    groups = audit.groups
    entry = min(audit.rule.by_class, key=lambda c: (c.effective_n or c.n) / max(c.n, 1))
    if groups is None or not groups.differ or (entry.effective_n or entry.n) > entry.n / 2:
        return ""
    name, unless = "groups", ""
    if isinstance(groups.span, int):
        name = "stretches"
        unless = " If the order of the rows means nothing, shuffle them or use --unit row."
    elif groups.span is not None:
        name = {DAY: "days", 7 * DAY: "weeks", DAY / 24: "hours"}.get(groups.span, "windows")
    advice = (
        f"The reference's {name} differ from each other, so the {entry.n:,} calibration rows of "
        f"class {entry.label} are worth about {entry.effective_n:,} independent ones, and the "
        f"thresholds are more cautious. More {name} would help more than more rows of the same."
    )
    if isinstance(groups.span, timedelta) and groups.number * groups.span < _SHORT_REFERENCE:
        advice += " Less than a week shows only roughly how days vary, so the promise is less sure."
    return advice + unless


@dataclass(frozen=True)
class Reference:
    """An audit, seen from windows of length ``span``."""

    audit: "Audit"
    span: Span

    @property
    def groups(self) -> tuple[Counts, ...]:
        return () if self.audit.groups is None else self.audit.groups.counts

    @property
    def is_like_windows(self) -> bool:
        """Whether the groups can stand as earlier windows. Selected ones have another level."""
        return bool(self.groups) and self._windows_a_group == 1 and not self.audit.selected

    @property
    def groups_are_longer(self) -> bool:
        return (self._windows_a_group or 1) > 1

    @property
    def level(self) -> Counts | None:
        audit = self.audit
        if audit.selected:
            return None
        calibration = audit.rule.calibration_counts
        return calibration if audit.counts is None else calibration + audit.counts

    @property
    def worth(self) -> float:
        """The windows whose luck the reference has averaged over."""
        if self.audit.groups is None or self._windows_a_group is None:
            return _WORTH_WITHOUT_GROUPS
        return max(self.audit.groups.number * min(self._windows_a_group, 1), 1)

    @property
    def averaged(self) -> float:
        """The same for envelopes, which need a fair guess rather than a cautious one."""
        return _GUESS_WITHOUT_GROUPS if self.audit.groups is None else self.worth

    def dispersion(self) -> Dispersion:
        """What the groups show of how windows vary: only a hint, if their length is another."""
        kpis, known = self.audit.usual_kpis, Dispersion(self.audit.usual_kpis)
        tables = map(self.audit.rule.table, self.groups)
        known.learn_from(Dispersion(kpis, tables), math.inf if self._windows_a_group == 1 else 3)
        return known

    @property
    def per_day(self) -> float:
        if isinstance(self.span, timedelta):
            return DAY / self.span
        return max(self._windows_a_group or 1, 1)

    @property
    def _windows_a_group(self) -> float | None:
        groups, span = self.audit.groups, self.span
        if groups is None or groups.span is None or span is None or groups.span == span:
            return 1
        if isinstance(span, timedelta):
            return groups.span / span if isinstance(groups.span, timedelta) else None
        if isinstance(groups.span, int):
            return groups.span / span
        rows = self.audit.table.n + self.audit.rule.calibration_counts.labelled
        return rows / groups.number / span
