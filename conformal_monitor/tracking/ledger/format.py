"""The ledger's stored format. Changing it needs a new version: see ``core.formats``."""

from typing import Self

from conformal_monitor.core.formats import VERSIONS, Json
from conformal_monitor.core.history import Baseline, Event, Part, WindowRecord
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.loop.state import AliasMove, State, Stored


class StoredPart(Stored):
    baseline: int
    verdict: Json


class StoredWindow(Stored):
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


class Entry(Stored):
    """One atomic step: new windows and events, and the state after them.

    A window that an earlier entry holds too is revised by this one, and listed in ``revised``.
    """

    format_version: int = VERSIONS["ledger"]
    previous: str | None
    written_ms: int
    windows: list[StoredWindow]
    revised: tuple[int, ...] = ()
    events: list[Event]
    alias_moves: list[AliasMove]
    state: State
