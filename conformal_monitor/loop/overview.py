"""A model in a few kilobytes: what the page of all models and the Prometheus metrics show."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from pydantic import Field

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.standing import RECENT_WINDOWS, Standing
from conformal_monitor.core.verdict import Status
from conformal_monitor.loop.state import Stored


class ClassCoverage(Stored):
    label: str
    rate: float | None
    cases: int
    promise: float | None


class Rates(Stored):
    """One labelled window. The coverage is in the order of the classes."""

    window: int
    labelled_share: float
    coverage: list[ClassCoverage]
    deferral: float | None
    expected_deferral: float | None
    wrong_singleton: float | None

    @classmethod
    def of(cls, record: WindowRecord) -> Self:
        audit, table = record.verdict.audit, record.verdict.table
        return cls(
            window=record.number,
            labelled_share=round(record.labelled / record.rows, 6),
            coverage=[
                ClassCoverage(
                    label=str(label),
                    rate=_rounded(rate),
                    cases=table.count("coverage", label)[1],
                    promise=audit.rule.promises.get(label),
                )
                for label, rate in record.verdict.coverage.items()
            ],
            deferral=_rounded(table.rate("deferral")),
            expected_deferral=_rounded(audit.rate("deferral")),
            wrong_singleton=_rounded(table.rate("wrong_singleton")),
        )


class Arrival(Stored):
    """The last window with rows, or labels. ``time`` is its end, or else when it was audited."""

    window: int
    time: datetime


class Overview(Stored):
    """``trend`` maps the latest windows' numbers to their status and version."""

    standing: Standing
    trend: dict[int, tuple[Status, int]] = Field(default_factory=dict)
    rates: Rates | None = None
    rows: Arrival | None = None
    labels: Arrival | None = None

    def take_in(self, records: Iterable[WindowRecord], audited: datetime) -> None:
        labelled = None
        for record in records:
            self.trend[record.number] = (record.verdict.status, record.version)
            time = datetime.fromisoformat(record.end) if isinstance(record.end, str) else audited
            arrival = Arrival(window=record.number, time=time)
            if record.rows and _is_newer(arrival, self.rows):
                self.rows = arrival
            if record.labelled and _is_newer(arrival, self.labels):
                self.labels, labelled = arrival, record
        self.trend = dict(sorted(self.trend.items())[-RECENT_WINDOWS:])
        if labelled is not None:
            self.rates = Rates.of(labelled)


class LoggedReport(Stored):
    """The MLflow run with a model's latest report, which goes up to ``window``."""

    experiment: str
    run: str
    window: int


@dataclass(frozen=True)
class Fleet:
    """All models by name. ``unreadable`` says, for each one that has no overview, why."""

    models: dict[str, Overview]
    unreadable: dict[str, str]
    reports: dict[str, LoggedReport] = field(default_factory=dict)


def _is_newer(arrival: Arrival, known: Arrival | None) -> bool:
    return known is None or arrival.window >= known.window


def _rounded(rate: float | None) -> float | None:
    return None if rate is None else round(rate, 6)
