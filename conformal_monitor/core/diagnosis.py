"""A diagnosis, as the ledger stores it and as people read it."""

from dataclasses import asdict, dataclass, fields
from statistics import median
from typing import Self

from conformal_monitor.core.formats import Json
from conformal_monitor.core.wording import counted, joined, shortened

SMALLEST_EFFECT = 0.1
UNLOGGED = "absent from the current rows"
_TOO_COARSE = 0.25
_RELABELLED = "No feature moved over all rows, which points to the labels or the concept."


@dataclass(frozen=True)
class Shift:
    """``threshold`` is the least effect that matters, or what chance can reach if that is more.

    ``label`` is the true class whose rows the figures describe, or None for all at an equal mix.
    """

    feature: str
    effect: float
    threshold: float
    change: str
    label: str | None = None

    @property
    def moved(self) -> bool:
        return self.effect > self.threshold

    @property
    def where(self) -> str:
        return "" if self.label is None else f" in class {shortened(self.label, 40)}"


@dataclass(frozen=True)
class Diagnosis:
    """Features from the most to the least moved, and why each other column was left out.

    ``relabelled`` says that features moved within the classes, but not over all rows together.
    """

    shifts: tuple[Shift, ...]
    skipped: dict[str, str]
    reference_rows: int
    current_rows: int
    artifact: str | None = None
    relabelled: bool = False

    @property
    def sentence(self) -> str:
        return " ".join(filter(None, [self.finding, self._left_out()]))

    @property
    def finding(self) -> str:
        if not self.shifts:
            return "No feature could be compared."
        moved = [shift for shift in self.shifts if shift.moved]
        compared = counted(len(self.shifts), "feature")
        if moved:
            named = [f"{shortened(s.feature, 60)}{s.where} ({s.change})" for s in moved[:3]]
            most = ", most of all" * (len(moved) > 3)
            found = f"{len(moved)} of {compared} moved{most}: {joined(named)}."
            return f"{_RELABELLED} Within the classes, {found}" if self.relabelled else found
        blind_below = median(shift.threshold for shift in self.shifts)
        if blind_below > _TOO_COARSE:
            return (
                f"No feature moved clearly, but {self.reference_rows:,} and {self.current_rows:,} "
                f"rows can only show a shift of more than {blind_below:.0%} of rows."
            )
        if unlogged := sum(reason == UNLOGGED for reason in self.skipped.values()):
            return (
                f"No feature moved ({len(self.shifts):,} compared), but the log lacks "
                f"{counted(unlogged, 'other')}. The cause may lie there, or in the labels."
            )
        return (
            f"No feature moved ({len(self.shifts):,} compared), which points to the labels or the "
            f"concept, unless the shift is of under {blind_below:.0%} of rows, in a small class, "
            "or in an input that is not logged."
        )

    def to_dict(self) -> Json:
        return asdict(self) | {"shifts": [asdict(s) | {"moved": s.moved} for s in self.shifts]}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        shifts = tuple(Shift(*(s[f.name] for f in fields(Shift))) for s in stored["shifts"])
        return cls(shifts, *(stored[f.name] for f in fields(cls)[1:]))

    def _left_out(self) -> str:
        named = [f"{shortened(name, 40)} ({reason})" for name, reason in self.skipped.items()]
        return f"Not compared: {joined(named, 6)}." if named else ""
