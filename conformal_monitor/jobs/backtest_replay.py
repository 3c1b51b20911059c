"""The audit and recalibration loop, played on a history with nothing stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Baseline, Event, EventKind, History, Part, WindowRecord
from conformal_monitor.core.profile import profile, profile_change
from conformal_monitor.core.recalibration import Need
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.core.wording import windows
from conformal_monitor.settings.monitoring import MonitoringSettings


class Stream(Protocol):
    """The windows of a history, which can be counted under any rule."""

    windows: Sequence[Window]

    def count(self, window: Window, rule: Rule) -> WindowCounts: ...

    def sample(self, first: int, last: int) -> Sample: ...


def replay(
    audit: Audit,
    stream: Stream,
    settings: MonitoringSettings,
    on_window: Callable[[WindowRecord], None] | None = None,
) -> History:
    """Every candidate that passes its gate takes over from the next window on."""
    loop = _Loop(stream, settings)
    loop.crown(audit, stream.windows[0].number)
    for window in stream.windows:
        loop.judge(window)
        if on_window:
            on_window(loop.records[-1])
        loop.respond()
    baselines = {baseline.number: baseline for baseline in loop.baselines}
    return History("backtest", baselines, tuple(loop.records), tuple(loop.events), len(baselines))


@dataclass
class _Loop:
    stream: Stream
    settings: MonitoringSettings
    baselines: list[Baseline] = field(default_factory=list)
    records: list[WindowRecord] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._recalibrator = self.settings.recalibrator()

    def crown(self, audit: Audit, first_window: int) -> None:
        self._recalibrator.start(audit, recalibrated=bool(self.baselines))
        version = len(self.baselines) + 1
        self.baselines.append(Baseline(version, version, audit, first_window))
        self._monitor = self.settings.monitor(audit)
        self._said: set[EventKind] = set()

    def judge(self, window: Window) -> None:
        champion = self.baselines[-1]
        rule = champion.audit.rule
        counted = self.stream.count(window, rule)
        verdict = self._monitor.update_counts(
            counted.by_rule[rule.rule_id], window.number, counted.segments.get(rule.rule_id)
        )
        parts = (Part(champion.number, champion.version, verdict),)
        self.records.append(
            WindowRecord(window.number, window.start, window.end, parts, counted.notices)
        )
        self._recalibrator.observe(verdict)
        self._announce(verdict)

    def respond(self) -> None:
        need = self._recalibrator.need()
        if need is not None and need.ready:
            self._recalibrate(need)
        elif need is not None:
            self._say_once("waiting", need.message)

    def _announce(self, verdict: Verdict) -> None:
        if verdict.status in (Status.DRIFT, Status.BREACH):
            kind: EventKind = "breach" if verdict.status == Status.BREACH else "drift"
            self._say_once(kind, verdict.explanation, {"onset": verdict.onset})

    def _recalibrate(self, need: Need) -> None:
        try:
            sample = self.stream.sample(need.first_window, need.last_window)
        except InputError as error:
            self._refuse(str(error), {})
            return
        proposal = self._recalibrator.propose(need, sample)
        if proposal.waiting:
            self._say_once("waiting", proposal.message)
            return
        if proposal.audit is None:
            self._refuse(proposal.message, {})
            return
        parent = self.baselines[-1]
        old = parent.audit.rule
        before = profile(old.table(old.binning.count(sample.values, sample.codes)))
        after = profile(proposal.audit.table)
        details = proposal.details | {
            "parent": parent.version,
            "first_window": need.first_window,
            "last_window": need.last_window,
            "before": before,
            "after": after,
        }
        if not proposal.passed:
            self._refuse(proposal.message, details)
            return
        self.crown(proposal.audit, need.last_window + 1)
        span = windows(need.first_window, need.last_window)
        change = profile_change(before, after, proposal.audit)
        message = f"Version {parent.version + 1} takes over, calibrated on {span}. {change}"
        self._say_once("promoted", message, details)

    def _refuse(self, reason: str, details: Json) -> None:
        self._recalibrator.park()
        self._say_once("retrain", reason, details)

    def _say_once(self, kind: EventKind, message: str, details: Json | None = None) -> None:
        if kind not in self._said:
            self._said.add(kind)
            window, version = self.records[-1].number, self.baselines[-1].version
            self.events.append(Event(kind, window, version, message, details or {}))
