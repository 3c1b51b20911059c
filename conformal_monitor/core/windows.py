"""A window, and what is known about it once it has been counted."""

from dataclasses import asdict, dataclass, field
from typing import Self

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints

Segment = tuple[str, str]


@dataclass(frozen=True)
class Window:
    """Numbered from 1. ``start`` and ``end`` are half-open: row offsets, or ISO times in UTC."""

    number: int
    start: int | str
    end: int | str

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(stored["number"], stored["start"], stored["end"])


@dataclass(frozen=True)
class WindowCounts:
    """A window's counts under each rule that answers for some of its rows.

    An empty window has empty counts under the default rule. ``logged_rules`` counts rows by the
    rule id that they log, known or not. ``digest`` changes with the rows, and not with the rule.
    ``unknown_labels`` counts, by their text, the rows whose label is none of the classes. Those
    rows are in no other count. ``lags`` is known from ``label_time``: for each rule, the labels
    that came so many windows after their own, as class x standing x (own class, other).
    ``default`` is the rule that answers for rows that log none.
    """

    window: Window
    by_rule: dict[str, Counts]
    segments: dict[str, dict[Segment, Counts]] = field(default_factory=dict)
    logged_rules: dict[str, int] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    biased: bool = False
    digest: str = ""
    unknown_labels: dict[str, int] = field(default_factory=dict)
    lags: dict[str, dict[int, Ints]] = field(default_factory=dict)
    default: str = ""

    @property
    def rows(self) -> int:
        return sum(counts.rows for counts in self.by_rule.values())

    @property
    def labelled(self) -> int:
        return sum(counts.labelled for counts in self.by_rule.values())

    @property
    def is_open(self) -> bool:
        """Whether some row has no label."""
        return self.labelled < self.rows
