"""A diagnosis, as the ledger stores it and as people read it."""

from dataclasses import asdict, dataclass, fields
from statistics import median
from typing import Self

from conformal_monitor.core.formats import Json
from conformal_monitor.core.wording import counted, joined, shortened

SMALLEST_EFFECT = 0.1
UNLOGGED = "absent from the current rows"
SCORE_COLUMNS = ("(probability of the true class)", "(highest probability)")
_SUMMARY = " \N{MIDDLE DOT} "
_TOO_COARSE = 0.25
_RELABELLED = "No feature moved over all rows, which points to the labels or the concept."


def summary_name(column: object, summary: str) -> str:
    """The name of a number that stands for a text, an image or an array."""
    return f"{column}{_SUMMARY}{summary}"


def source_of(feature: str) -> str:
    """The column that a feature is, or is a summary of."""
    return feature.partition(_SUMMARY)[0]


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
    ``tests`` has the outcome of Evidently's own tests, if they were run: how many were ``run``,
    the names of those that ``failed``, and the ``artifact`` with all results.
    """

    shifts: tuple[Shift, ...]
    skipped: dict[str, str]
    reference_rows: int
    current_rows: int
    artifact: str | None = None
    relabelled: bool = False
    tests: Json | None = None

    @property
    def sentence(self) -> str:
        return " ".join(filter(None, [self.finding, self.left_out(6), self.tested]))

    @property
    def finding(self) -> str:
        if not self.shifts:
            return "No feature could be compared."
        moved = [shift for shift in self.shifts if shift.moved]
        if self.shifts[0].feature in SCORE_COLUMNS:
            changes = [f"{s.feature[1:-1]}{s.where} ({s.change})" for s in moved]
            found = f"Moved: {joined(changes)}." if moved else "They did not move clearly."
            return f"No input could be compared, so this falls back to the scores. {found}"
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
        if unlogged := len(self._by_reason().get(UNLOGGED, ())):
            return (
                f"No feature moved ({len(self.shifts):,} compared), but the log lacks "
                f"{counted(unlogged, 'other')}. The cause may lie there, or in the labels."
            )
        if summarised := {source_of(s.feature) for s in self.shifts if _SUMMARY in s.feature}:
            names = joined([shortened(name, 40) for name in sorted(summarised)], 3)
            return (
                f"No feature moved ({len(self.shifts):,} compared), but only summaries of {names} "
                "could be compared. The cause may lie in the content, or in the labels."
            )
        return (
            f"No feature moved ({len(self.shifts):,} compared). If coverage has changed, that "
            f"points to the labels or the concept, unless the shift is of under {blind_below:.0%} "
            "of rows, in a small class, or in an input that is not logged."
        )

    def to_dict(self) -> Json:
        return asdict(self) | {"shifts": [asdict(s) | {"moved": s.moved} for s in self.shifts]}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        shifts = tuple(Shift(*(s[f.name] for f in fields(Shift))) for s in stored["shifts"])
        return cls(shifts, **{f.name: stored[f.name] for f in fields(cls)[1:] if f.name in stored})

    @property
    def tested(self) -> str:
        if self.tests is None:
            return ""
        failed = len(self.tests["failed"])
        return f"Of Evidently's own {self.tests['run']:,} tests, {failed:,} failed."

    def left_out(self, most: int = 1_000) -> str:
        """Each reason once, with at most ``most`` of its columns."""
        by_reason = self._by_reason()
        groups = [
            f"{joined([shortened(name, 40) for name in names], most)} ({reason})"
            for reason, names in by_reason.items()
        ]
        remedy = " To have the served model log a column, register it with --log-columns."
        return (
            f"Not compared: {'; '.join(groups)}.{remedy * (UNLOGGED in by_reason)}"
            if groups
            else ""
        )

    def _by_reason(self) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = {}
        for name, reason in self.skipped.items():
            found.setdefault(reason, {})[source_of(name)] = None
        return {reason: list(names) for reason, names in found.items()}
