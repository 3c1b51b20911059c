"""What a backtest found."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pandas as pd

from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event, History
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.table import Table
from conformal_monitor.core.wording import percent, shortened

_MOST_CLASSES_SHOWN = 10


@dataclass(frozen=True)
class Backtest:
    """A replayed ``history``, beside the same windows under the ``frozen`` first rule."""

    history: History
    frozen: History
    notices: tuple[str, ...] = ()

    @property
    def windows(self) -> int:
        return len(self.history.windows)

    @property
    def events(self) -> tuple[Event, ...]:
        return self.history.events

    @property
    def alerts(self) -> int:
        return sum(event.kind in TROUBLE for event in self.events)

    @property
    def recalibrations(self) -> int:
        return len(self.history.baselines) - 1

    @property
    def rules(self) -> int:
        """The number of times that thresholds changed."""
        thresholds = [
            baseline.audit.rule.thresholds for baseline in self.history.baselines.values()
        ]
        return sum(before != after for before, after in pairwise(thresholds))

    @property
    def coverage(self) -> dict[Label, float | None]:
        """Each class's coverage over all windows."""
        return _coverage(self.table)

    @property
    def deferral(self) -> float | None:
        return self.table.rate("deferral")

    @cached_property
    def table(self) -> Table:
        """All windows' tables added up, each under the rule that was in force."""
        return _total(self.history)

    @cached_property
    def frozen_table(self) -> Table:
        return _total(self.frozen)

    def to_frame(self) -> pd.DataFrame:
        """A row for each window."""
        rows = [
            {
                "window": record.number,
                "start": record.start,
                "end": record.end,
                "rows": record.rows,
                "version": record.version,
                "status": str(record.verdict.status),
            }
            | _rates(record.verdict.table)
            | {f"frozen {key}": rate for key, rate in _rates(frozen.verdict.table).items()}
            for record, frozen in zip(self.history.windows, self.frozen.windows, strict=True)
        ]
        return pd.DataFrame(rows).set_index("window")

    def to_html(self) -> str:
        """A self-contained page."""
        from conformal_monitor.reporting.pages import backtest_page

        return backtest_page(self.history, self.frozen)

    def to_dict(self) -> Json:
        return {
            "windows": self.windows,
            "rows": self.table.n,
            "alerts": self.alerts,
            "recalibrations": self.recalibrations,
            "rules": self.rules,
            **_summary(self.table),
            "frozen": _summary(self.frozen_table),
            "events": [event.to_dict() for event in self.events],
        }

    def _repr_html_(self) -> str | None:
        return notebook_html("backtest_view", self.history, self.frozen)

    def __repr__(self) -> str:
        counts = {
            "window": self.windows,
            "alert": self.alerts,
            "recalibration": self.recalibrations,
        }
        counted = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
        rule = self.history.baselines[1].audit.rule
        lowest = sorted(rule.by_class, key=lambda entry: self.coverage[entry.label] or 0)
        shown = (
            rule.by_class if len(lowest) <= _MOST_CLASSES_SHOWN else lowest[:_MOST_CLASSES_SHOWN]
        )
        lines = [
            f"Backtest on {self.table.n:,} labelled rows: {counted}",
            f"{'':<34}{'frozen':>9}{'replayed':>10}{'promise':>9}",
        ]
        for entry in shown:
            title = f"coverage of class {shortened(entry.label, 14)}"
            lines.append(
                f"{self._line(title, 'coverage', entry.label)}{percent(1 - entry.alpha):>9}"
            )
        if len(shown) < len(lowest):
            lines.append(
                f"  ({len(lowest) - len(shown)} classes with higher coverage are left out)"
            )
        lines += [
            self._line("deferral", "deferral"),
            self._line("wrong singleton", "wrong_singleton"),
        ]
        return "\n".join(lines)

    def _line(self, title: str, kpi: str, label: Label | None = None) -> str:
        rates = (table.rate(kpi, label) for table in (self.frozen_table, self.table))
        frozen, replayed = ("no data" if rate is None else percent(rate) for rate in rates)
        return f"  {title:<32}{frozen:>9}{replayed:>10}"


def _total(history: History) -> Table:
    first, *others = (record.verdict.table for record in history.windows)
    return sum(others, first)


def _coverage(table: Table) -> dict[Label, float | None]:
    return {label: table.rate("coverage", label) for label in table.classes}


def _rates(table: Table) -> Json:
    coverage = {f"coverage:{label}": rate for label, rate in _coverage(table).items()}
    return coverage | {"deferral": table.rate("deferral")}


def _summary(table: Table) -> Json:
    return {
        "coverage": {str(label): rate for label, rate in _coverage(table).items()},
        "deferral": table.rate("deferral"),
        "wrong_singleton": table.rate("wrong_singleton"),
    }
