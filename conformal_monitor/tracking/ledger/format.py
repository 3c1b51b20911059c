"""The ledger's stored format. Changing it needs a new version: see ``core.formats``."""

from typing import Self

from pydantic import BaseModel, ConfigDict

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.formats import VERSIONS, Json
from conformal_monitor.core.history import Baseline, Event, Part, WindowRecord
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.verdict import Verdict


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")


class StoredBaseline(_Stored):
    """A baseline that rows may still be judged by, with its evidence so far."""

    number: int
    version: int
    first_window: int
    rule: Json
    audit: Json
    run_id: str
    monitor: Json | None = None
    status: str = "ok"
    onset: int | None = None
    explanation: str = ""
    table: Json | None = None
    # For each kind of event that is told only once, what it was last told about.
    said: dict[str, str] = {}

    @property
    def rule_id(self) -> str:
        return str(self.rule["rule_id"])

    def open(self) -> Baseline:
        audit = Audit.from_dict(self.audit, Rule.from_dict(self.rule))
        return Baseline(self.number, self.version, audit, self.first_window)


class Challenger(_Stored):
    version: int
    passed: bool
    reason: str
    details: Json


class PendingAlert(_Stored):
    alert: Json
    delivered_to: list[str] = []


class State(_Stored):
    """All that the next run needs. Its size does not grow with the history."""

    last_window: int = 0
    position: Json | None = None
    recent_digests: list[tuple[Json, str]] = []
    checked_columns: str | None = None
    last_biased_window: int = 0
    last_watched_window: int = 0

    champion: int = 0
    baselines: list[StoredBaseline] = []
    baselines_made: int = 0
    former_champions: list[int] = []
    challenger: Challenger | None = None
    recalibrator: Json | None = None
    decided: str | None = None
    rolled_back: bool = False

    silent: list[str] = []
    rows_seen: tuple[int, str] | None = None
    labelled_share: float = 1.0
    unlabelled_rows: int = 0
    outbox: list[PendingAlert] = []


class StoredPart(_Stored):
    baseline: int
    verdict: Json


class StoredWindow(_Stored):
    number: int
    start: int | str
    end: int | str
    parts: list[StoredPart]
    notices: list[str]
    figures: Json
    digest: str

    @classmethod
    def of(cls, record: WindowRecord) -> Self:
        return cls(
            number=record.number,
            start=record.start,
            end=record.end,
            parts=[
                StoredPart(baseline=part.baseline, verdict=part.verdict.to_dict())
                for part in record.parts
            ],
            notices=list(record.notices),
            figures=record.figures,
            digest=record.digest,
        )

    def open(self, baselines: dict[int, Baseline]) -> WindowRecord:
        parts = []
        for part in self.parts:
            baseline = baselines[part.baseline]
            verdict = Verdict.from_dict(part.verdict, baseline.audit)
            parts.append(Part(baseline.number, baseline.version, verdict))
        span = self.number, self.start, self.end
        return WindowRecord(*span, tuple(parts), tuple(self.notices), self.figures, self.digest)


class AliasMove(_Stored):
    """``to`` None removes the alias. With ``only_from``, a move by hand in between wins."""

    alias: str
    to: int | None
    only_from: int | None = None


class Entry(_Stored):
    """One atomic step: new windows and events, and the state after them."""

    format_version: int = VERSIONS["ledger"]
    previous: str | None
    written_ms: int
    windows: list[StoredWindow]
    events: list[Event]
    alias_moves: list[AliasMove]
    state: State
