"""A history replayed window by window, in which each label shows only once it had really come."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import History
from conformal_monitor.core.inputs import UNLABELLED, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.segments import count_segments
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.loop.memory import MemoryLedger, MemoryRegistry
from conformal_monitor.loop.run import Loop
from conformal_monitor.settings.combined import Settings


@dataclass
class DelayedLog:
    """``rows`` belong to the windows that ``numbers`` gives, in order; some may have no label.

    A label comes ``lags`` windows after its own, and a window is audited ``delay`` windows after.
    """

    windows: Sequence[Window]
    rows: Sample
    numbers: Ints
    lags: Ints
    delay: int = 0
    segments: Any = None
    now: int = 0  # the last window that has ended
    audited: int = 0
    served_by: dict[int, Rule] = field(default_factory=dict)
    _standings: dict[int, Ints] = field(default_factory=dict)
    _awaited: Collection[int] = ()

    def closed_windows(self) -> list[Window]:
        return [w for w in self.windows if self.audited < w.number <= self.now - self.delay]

    def ended_windows(self) -> list[Window]:
        return [w for w in self.windows if self.now - self.delay < w.number <= self.now]

    def count(
        self, windows: Sequence[Window], default: Rule, rules: Callable[[str], Rule | None]
    ) -> list[WindowCounts]:
        return [self._count(window, self.served_by[window.number]) for window in windows]

    def changed(self, audited: Sequence[tuple[Window, str]], full: bool) -> list[Window]:
        return [window for window, digest in audited if self._digest(window.number) != digest]

    def sample(
        self, first: int, last: int, rule: Rule, limit: int, seed: int, rule_ids: Sequence[str]
    ) -> Sample:
        span = self._span(first, last)
        usable = (self._codes(span) != UNLABELLED) & ~np.isin(self.numbers[span], [*self._awaited])
        rows = self.rows.take(span.start + np.flatnonzero(usable)[-limit:])
        return rows.grouped(rows.groups, rows.span)

    def await_labels(self, windows: Collection[int]) -> None:
        self._awaited = windows

    def position_after(self, window: Window) -> Json:
        self.audited = window.number
        return {}

    def restamped(self, position: Json) -> Json:
        return position

    def check_direction(self, first: int, last: int) -> None:
        """Reading the reference has settled that."""

    def newest(self) -> tuple[int | None, str | None, str | None]:
        return None, None, None

    def _count(self, window: Window, rule: Rule) -> WindowCounts:
        span = self._span(window.number, window.number)
        values, codes = self.rows.values[span], self._codes(span)
        chances = None if self.rows.chances is None else self.rows.chances[span]
        binning, segments = rule.binning, {}
        if window.number not in self._standings:
            self._standings[window.number] = binning.standings(values)
        own = range(binning.n_classes), codes, self._standings[window.number]
        standings = binning.tally_standings(*own, None, chances)
        counts = replace(binning.count(values, codes, chances), standings=standings)
        if self.segments is not None:
            columns = self.segments.iloc[span]
            segments[rule.rule_id] = count_segments(rule, values, codes, columns, chances)
        digest = self._digest(window.number)
        return WindowCounts(window, {rule.rule_id: counts}, segments, digest=digest)

    def _span(self, first: int, last: int) -> slice:
        return slice(*self.numbers.searchsorted([first, last + 1]).tolist())

    def _codes(self, span: slice) -> Ints:
        has_come = self.numbers[span] + self.lags[span] <= self.now
        return np.where(has_come, self.rows.codes[span], UNLABELLED)

    def _digest(self, number: int) -> str:
        return str(np.count_nonzero(self._codes(self._span(number, number)) != UNLABELLED))


def replay_with_delay(
    audit: Audit, log: DelayedLog, settings: Settings, observer: Observer | None = None
) -> History:
    """An audit after every window. New thresholds serve only the windows that follow it.

    A last audit, which repairs nothing, takes in the labels that came after the history's end.
    """
    first, last = log.windows[0].number, log.windows[-1].number
    log, registry = replace(log, served_by={}, _standings={}), MemoryRegistry(audit)
    ledger = MemoryLedger(registry, first)
    loop = Loop(settings, ledger, registry, lambda: log, observer=observer or Observer())
    for log.now in range(first, last + 1):
        log.served_by[log.now] = loop.draft.audit().rule
        loop.audit()
    log.now += log.delay + int(log.lags.max(initial=0))
    Loop(
        settings.model_copy(update={"recalibrate": "never"}), ledger, registry, lambda: log
    ).audit()
    return ledger.history("backtest")
