"""The loop: count windows, judge them, respond, commit. This is the only place that commits."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop import judge, log_watch, manual, respond, revisions
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.interfaces import (
    Diagnose,
    Ledger,
    Observer,
    Outbox,
    Registry,
    WindowSource,
)
from conformal_monitor.loop.open_windows import OpenWindows, Turn
from conformal_monitor.loop.strategies.base import Need
from conformal_monitor.planning.pricing import configured_costs
from conformal_monitor.settings.combined import Settings

T = TypeVar("T")

_LARGEST_BATCH = 256
# Counts under a rule that is about to be replaced are wasted, and changes tend to come in runs.
_BATCH_AFTER_PROMOTION = 32


@dataclass
class Loop:
    """One turn at a model's ledger."""

    settings: Settings
    ledger: Ledger
    registry: Registry
    open_log: Callable[[], WindowSource]
    outbox: Outbox | None = None
    diagnose: Diagnose | None = None
    observer: Observer = field(default_factory=Observer)

    def __post_init__(self) -> None:
        self.draft = Draft(self.settings, self.ledger, self.registry, self.outbox)
        self._open: OpenWindows | None = None
        self._corrected: list[WindowRecord] = []  # tested windows that are to be tested again
        manual.follow_alias(self.draft)

    @cached_property
    def log(self) -> WindowSource:
        return self.open_log()

    def audit(self, recalibrate: bool = True) -> Need | None:
        """Work through the closed windows in order.

        Without ``recalibrate``, a recalibration that is ready ends the run and is returned.
        """
        draft = self.draft
        if draft.state.outbox:
            self._commit()  # alerts left over go first, in case the data cannot be read now
        if self._open is None:
            self._check_options()
        waiting = deque(self.observer.stage("count", self._new_windows))
        assert self._open is not None
        counted: deque[WindowCounts] = deque()
        batch = _LARGEST_BATCH
        while True:
            if (need := respond.ready_need(draft)) is not None:
                self._commit()
                if not recalibrate:
                    return need
                champion = draft.champion
                self._recalibrate(need)
                if draft.champion is not champion:
                    waiting.extendleft(each.window for each in reversed(counted))
                    counted = deque()
                    batch = 2 if draft.strategy.is_routine else _BATCH_AFTER_PROMOTION
            if not counted and (waiting or not self._open.unfinished):
                if draft.changes.windows:
                    self._commit()
                if not waiting:
                    break
                self.ledger.lock()
                windows = [waiting.popleft() for _ in range(min(batch, len(waiting)))]
                counted.extend(self.observer.stage("count", partial(self._count_new, windows)))
                batch = min(2 * batch, _LARGEST_BATCH)
            self.observer.stage("judge", partial(self._judge_until_due, counted))
        self._look_ahead()
        log_watch.watch_clock(draft, self.log)
        self._commit()
        return None

    def recalibrate(self, force: bool = False) -> respond.Response:
        """Act on the need that audits left in the ledger. ``force`` needs no incident."""
        need = self.draft.strategy.need(force=force)
        if need is not None and need.ready and (force or respond.ready_need(self.draft)):
            return self._recalibrate(need)
        response = respond.nothing_to_decide(self.draft, need)
        self._commit()
        return response

    def decide(self, decision: Callable[[Draft], T]) -> T:
        """Make one decision as the only writer, and commit it."""
        self.ledger.lock()
        result = decision(self.draft)
        self._commit()
        return result

    def _check_options(self) -> None:
        """Budgets and costs name classes: a wrong one is refused now, not at the first window."""
        self.settings.monitor(self.draft.audit())
        configured_costs(self.settings, self.draft.audit().rule.classes)

    def _new_windows(self) -> list[Window]:
        """Also takes in the labels that have come for the earlier ones."""
        windows = self.log.closed_windows()
        now = windows[-1].number if windows else self.draft.state.last_window
        self._open = OpenWindows(self.draft, now)
        self._corrected = revisions.revise(self.draft, self.log, self._open)
        return windows

    def _count(self, windows: Sequence[Window]) -> list[WindowCounts]:
        return self.log.count(windows, self.draft.audit().rule, self.draft.rule)

    def _count_new(self, windows: Sequence[Window]) -> list[WindowCounts]:
        champion = self.draft.champion.rule_id
        counted = [replace(each, default=champion) for each in self._count(windows)]
        log_watch.check_direction(self.draft, self.log, counted)
        return counted

    def _judge_until_due(self, counted: deque[WindowCounts]) -> None:
        """Stop where a recalibration is ready, since later windows may get another rule."""
        draft, open_windows = self.draft, self._open
        assert open_windows is not None
        self.ledger.lock()
        for turn in open_windows.turns(counted):
            is_new = turn.counted.window.number > draft.state.last_window
            self._announce(judge.judge(draft, turn if is_new else self._with_segments(turn)))
            if is_new:
                log_watch.watch_window(draft, self.log, turn.counted)
                revisions.remember(draft, turn.counted)
            if turn.mature and respond.ready_need(draft) is not None:
                return
        if open_windows.unfinished:
            alarms = judge.retest(draft, open_windows.at_their_best(self._corrected))
            self._announce(alarms)
            for alarm in alarms:
                judge.mark(draft, self._corrected, alarm)
            for turn in open_windows.finish(min((alarm.onset for alarm in alarms), default=None)):
                judge.judge(draft, self._with_segments(turn))

    def _announce(self, alarms: Sequence[judge.Alarm]) -> None:
        for alarm in alarms:
            diagnosis = None
            if alarm.opens_incident and self.settings.diagnose and self.diagnose:
                work = partial(self.diagnose, alarm.baseline, alarm.onset, alarm.verdict.window)
                diagnosis = self.observer.stage("diagnose", work)
            judge.announce(self.draft, alarm, diagnosis)

    def _with_segments(self, turn: Turn) -> Turn:
        """The state keeps a waiting window without its segments, which may be many."""
        counted = turn.counted
        if counted.segments or not self.settings.segments:
            return turn
        again = revisions.recount(self.draft, self.log, [counted])[counted.window.number]
        return turn._replace(counted=replace(counted, segments=again.segments))

    def _recalibrate(self, need: Need) -> respond.Response:
        def decision(draft: Draft) -> respond.Response:
            if draft.state.labels.waiting:
                self.log.await_labels(draft.state.labels.waiting)
            work = partial(respond.recalibrate, draft, self.log, need)
            return self.observer.stage("recalibrate", work)

        return self.decide(decision)

    def _look_ahead(self) -> None:
        watched = self.draft.state.last_watched_window
        if ended := [window for window in self.log.ended_windows() if window.number > watched]:
            for counted in self.observer.stage("count", partial(self._count, ended)):
                log_watch.watch_unlabelled(self.draft, counted)

    def _commit(self) -> None:
        """Write the draft, if anything has changed, and send the alerts that are due."""
        self._write()
        if self.outbox is not None and self.draft.state.outbox:
            work = partial(self.outbox.deliver, self.draft.state, self.ledger.lock, self._write)
            self.observer.stage("deliver", work)

    def _write(self) -> None:
        if self._open is not None:
            self._open.store()
        state, changes = self.draft.state, self.draft.close()
        if changes.items or changes.alias_moves or self.ledger.differs(state):
            self.ledger.commit(state, changes.windows, changes.events, changes.alias_moves)
            self.observer.committed(changes.news)
