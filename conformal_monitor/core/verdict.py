"""What the monitor says of one window."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Self

import pandas as pd

from conformal_monitor.core.audit import Audit, Comparison
from conformal_monitor.core.counts import Counts, pack, unpack
from conformal_monitor.core.estimate import Estimate
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.table import Table
from conformal_monitor.core.unit import Unit

Segment = tuple[str, str]  # a column and one of its values


class Status(StrEnum):
    """``drift``: no longer like the audit. ``breach``: a promise or a budget is broken."""

    OK = "ok"
    NO_DATA = "no_data"
    DRIFT = "drift"
    BREACH = "breach"


@dataclass(frozen=True)
class SegmentVerdict:
    """One segment's rows in a window, and the evidence (log10) that it differs from its past."""

    column: str
    value: str
    table: Table
    status: Status
    evidence: float
    alarm: float

    def to_dict(self) -> Json:
        return {
            "column": self.column,
            "value": self.value,
            "table": pack(self.table.counts),
            "status": self.status.value,
            "evidence": self.evidence,
            "alarm": self.alarm,
        } | ({} if self.table.weights is None else {"weighed": self.table.to_dict()})

    @classmethod
    def from_dict(cls, stored: Json, classes: tuple[Label, ...]) -> Self:
        table = Table(classes, unpack(stored["table"]))
        if "weighed" in stored:
            table = Table.from_dict(stored["weighed"])
        column, value, status = stored["column"], stored["value"], Status(stored["status"])
        return cls(column, value, table, status, stored["evidence"], stored["alarm"])


@dataclass(frozen=True)
class Verdict:
    """One window's table, its KPIs against their envelopes, the evidence so far and the status.

    Attributes
    ----------
    status
        ``drift`` and ``breach`` stay until a new baseline. A window without labels is ``no_data``.
    drift_evidence, breach_evidence
        The odds against "nothing changed" and "the promises hold", as log10. Each test fires when
        its evidence reaches its ``drift_alarm`` or ``breach_alarm``.
    onset
        The window in which the change most likely began; None while there is no incident.
    explanation
        Why the status is not ``ok``; empty if it is.
    notices
        Remarks that are no alarm, such as a change of class mix.
    broken
        The classes whose coverage promise is breached. A broken budget alone leaves this empty.
    drifted
        Whether the drift test has fired on the rows as a whole, not only in a segment.
    unit
        Whether rows or whole windows are taken as exchangeable, and how much windows had varied.
    estimated
        What the window's rates will probably be once every row has its label. None if it has.
    """

    window: int
    audit: Audit
    counts: Counts
    status: Status
    drift_evidence: float
    drift_alarm: float
    breach_evidence: float
    breach_alarm: float
    onset: int | None = None
    explanation: str = ""
    notices: tuple[str, ...] = ()
    segments: tuple[SegmentVerdict, ...] = ()
    broken: tuple[Label, ...] = ()
    drifted: bool = False
    unit: Unit = field(default_factory=Unit)
    estimated: Estimate | None = None

    @cached_property
    def table(self) -> Table:
        return self.audit.rule.table(self.counts)

    @property
    def coverage(self) -> dict[Label, float | None]:
        """Each class's coverage in this window; None for a class without cases."""
        return {label: self.table.rate("coverage", label) for label in self.table.classes}

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Every KPI and cell against its 95% envelope."""
        return self.audit.compare(self.table, variation=self.unit.variation)

    def to_frame(self) -> pd.DataFrame:
        """The comparisons, a row for each KPI."""
        fields = ("count", "total", "rate", "expected", "low", "high", "inside")
        rows = {c.kpi.key: {name: getattr(c, name) for name in fields} for c in self.comparisons}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("kpi")

    def __repr__(self) -> str:
        head = f"Window {self.window}: {self.status} ({self.counts.labelled:,} labelled rows)"
        return "\n  ".join(filter(None, [head, self.explanation, *self.notices]))

    def to_dict(self) -> Json:
        """The verdict as JSON, without its audit and without what is empty."""
        optional = {
            "onset": self.onset,
            "explanation": self.explanation,
            "notices": list(self.notices),
            "segments": [segment.to_dict() for segment in self.segments],
            "broken": list(self.broken),
            "drifted": self.drifted,
            "unit": self.unit != Unit() and self.unit.to_dict(),
            "estimated": self.estimated and self.estimated.to_dict(),
        }
        return {
            "window": self.window,
            "counts": self.counts.to_dict(),
            "status": self.status.value,
            "drift": [self.drift_evidence, self.drift_alarm],
            "breach": [self.breach_evidence, self.breach_alarm],
        } | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_dict(cls, stored: Json, audit: Audit) -> Self:
        classes, estimated = audit.rule.classes, stored.get("estimated")
        return cls(
            stored["window"],
            audit,
            Counts.from_dict(stored["counts"]),
            Status(stored["status"]),
            drift_evidence=stored["drift"][0],
            drift_alarm=stored["drift"][1],
            breach_evidence=stored["breach"][0],
            breach_alarm=stored["breach"][1],
            onset=stored.get("onset"),
            explanation=stored.get("explanation", ""),
            notices=tuple(stored.get("notices", ())),
            segments=tuple(
                SegmentVerdict.from_dict(segment, classes) for segment in stored.get("segments", ())
            ),
            broken=tuple(stored.get("broken", ())),
            drifted=stored.get("drifted", False),
            unit=Unit.from_dict(stored.get("unit"), audit),
            estimated=Estimate.from_dict(estimated, classes) if estimated else None,
        )
