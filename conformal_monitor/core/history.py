"""What happened to a model, window by window. A ledger stores this; a backtest makes it up."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Literal, Self

import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.formats import Json
from conformal_monitor.core.profile import profile
from conformal_monitor.core.standing import Standing

if TYPE_CHECKING:
    from conformal_monitor.core.verdict import Verdict

EventKind = Literal[
    "adopted",  # a version was registered, or its alias moved by hand
    "drift",
    "breach",
    "diagnosis",
    "waiting",  # a recalibration lacks rows
    "challenger",  # a candidate passed its gate and awaits `promote`
    "retrain",  # a candidate failed its gate, or keeping the promise has come to cost too much
    "promoted",
    "unknown_class",  # a label is no class of the model
    "rollback",
    "rebaseline",
    "stale_rule",  # servers still log an old rule_id
    "no_data",  # rows or labels stopped arriving
    "data_resumed",
    "changed_rows",  # rows changed after their window was audited
    "unlabelled",  # the early notice from rows that have no label yet
    "costs",  # committing on singletons stopped being the cheapest convention
]


@dataclass(frozen=True)
class Baseline:
    """A version with the audit that its windows are compared with, from ``first_window`` on."""

    number: int
    version: int
    audit: Audit
    first_window: int


@dataclass(frozen=True)
class Part:
    """The rows of a window that one baseline's rule answers for."""

    baseline: int
    version: int
    verdict: "Verdict"


@dataclass(frozen=True)
class WindowRecord:
    """One audited window, numbered from 1.

    ``start`` and ``end`` are half-open: row offsets, or ISO times in UTC. There are several
    ``parts`` only if the rows log several rule ids; the first speaks for the window.
    ``digest`` identifies the rows, so that a later change to them can be noticed.
    """

    number: int
    start: int | str
    end: int | str
    parts: tuple[Part, ...]
    notices: tuple[str, ...] = ()
    figures: Json = field(default_factory=dict)
    digest: str = ""

    @property
    def verdict(self) -> "Verdict":
        return self.parts[0].verdict

    @property
    def version(self) -> int:
        return self.parts[0].version

    @property
    def rows(self) -> int:
        return sum(part.verdict.counts.rows for part in self.parts)

    @property
    def labelled(self) -> int:
        return sum(part.verdict.counts.labelled for part in self.parts)


@dataclass(frozen=True)
class Event:
    """Something decided or noticed after window ``window``, said in plain words."""

    kind: EventKind
    window: int
    version: int
    message: str
    details: Json = field(default_factory=dict)

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(**stored)


@dataclass(frozen=True, repr=False)
class History:
    """A model's windows and events in order; ``champion`` is the baseline now in force."""

    name: str
    baselines: dict[int, Baseline]
    windows: tuple[WindowRecord, ...]
    events: tuple[Event, ...]
    champion: int
    standing: Standing

    @classmethod
    def of_windows(
        cls,
        name: str,
        windows: tuple[WindowRecord, ...],
        events: tuple[Event, ...],
        standing: Standing,
    ) -> Self:
        """Part of a history, with the baselines that these windows show."""
        baselines: dict[int, Baseline] = {}
        for record in windows:
            for part in record.parts:
                met = Baseline(part.baseline, part.version, part.verdict.audit, record.number)
                baselines.setdefault(part.baseline, met)
        return cls(name, baselines, windows, events, max(baselines, default=0), standing)

    def to_frame(self) -> pd.DataFrame:
        """A row for each window."""
        return windows_frame(self.windows)

    def _repr_html_(self) -> str | None:
        return notebook_html("history_view", self)

    def __repr__(self) -> str:
        return (
            f"<History of {self.name}: {len(self.windows):,} windows, {len(self.events):,} events, "
            f"status {self.standing.status}>"
        )


def windows_frame(windows: Sequence[WindowRecord]) -> pd.DataFrame:
    fields = ("start", "end", "rows", "labelled", "version")
    rows = {
        window.number: {name: getattr(window, name) for name in fields}
        | {"status": str(window.verdict.status)}
        | profile(window.verdict.table)
        | _estimated(window.verdict)
        for window in windows
    }
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("window")
    return frame if rows else frame.reindex(columns=[*fields, "status"])


def _estimated(verdict: "Verdict") -> dict[str, float]:
    """NaN where every row has its label."""
    rates = verdict.estimated.rates if verdict.estimated else {}
    keys = [
        *(f"coverage:{label}" for label in verdict.table.classes),
        "wrong_singleton",
        "accuracy",
    ]
    return {f"estimated_{k}": math.nan if (rate := rates.get(k)) is None else rate for k in keys}
