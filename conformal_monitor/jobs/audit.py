"""Audit every closed window that the ledger does not hold yet, in order."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from conformal_monitor.core.history import Event, WindowRecord, windows_frame
from conformal_monitor.core.recalibration import Need
from conformal_monitor.core.table import Table
from conformal_monitor.core.windows import Window
from conformal_monitor.data.log import WindowCounts
from conformal_monitor.jobs import liveness, log_checks
from conformal_monitor.jobs.incidents import log_incident_report, optional_step
from conformal_monitor.jobs.judging import judge, watch_unlabelled
from conformal_monitor.jobs.recalibrate import decide, ready_need
from conformal_monitor.jobs.session import Committed, Session, in_session
from conformal_monitor.planning.pricing import configured_costs
from conformal_monitor.reporting.situation import TROUBLE
from conformal_monitor.settings.combined import Settings

_LARGEST_BATCH = 256
# Counts under a rule that is about to be replaced are wasted, and changes tend to come in runs.
_BATCH_AFTER_PROMOTION = 32
_SEVERITY = ("no_data", "ok", "drift", "breach")


@dataclass(frozen=True)
class AuditResult:
    """What one run added to the ledger.

    ``need`` is a recalibration that the remaining windows wait for. ``standing`` is the champion's
    status now, which is ``no_data`` while nothing checks it, and ``status`` the worst of that and
    of the new windows'.
    """

    windows: tuple[WindowRecord, ...]
    events: tuple[Event, ...]
    need: Need | None
    link: str | None
    status: str
    standing: str = "ok"

    @property
    def caveat(self) -> str:
        """What the champion's status alone would hide."""
        if not self.windows or self.standing in TROUBLE:
            return ""
        last = self.windows[-1]
        troubled = [part for part in last.parts if part.verdict.status in TROUBLE]
        return " ".join(
            f"Window {last.number} shows {part.verdict.status} under version {part.version}, "
            "which is no longer @champion."
            for part in troubled
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each new window."""
        return windows_frame(self.windows)

    def __repr__(self) -> str:
        head = f"{len(self.windows):,} new windows; the champion's status is {self.standing}"
        return "\n  ".join([head, *(event.message for event in self.events)])


def run_audit(
    name: str,
    settings: Settings,
    *,
    data: Any = None,
    inline: bool = True,
    on_window: Callable[[WindowRecord], None] | None = None,
    on_event: Callable[[Event], None] | None = None,
    on_need: Callable[[Need], None] | None = None,
) -> AuditResult:
    """``inline`` recalibrates on the way; otherwise a ready need ends the run and is handed on."""
    committed = Committed(on_window, on_event)

    def work(session: Session) -> AuditResult:
        if session.state.outbox:
            session.commit()  # alerts left over go first, in case the data cannot be read now
        _check_options(session)
        log_checks.look_for_changes(session)
        need = _work_through(session, inline)
        if need is None:
            _look_ahead(session)
            liveness.watch_clock(session)
        session.commit()
        log_incident_report(session)
        standing = _standing(session)
        seen = [str(part.verdict.status) for w in committed.windows for part in w.parts]
        status = max([standing, *seen], key=_SEVERITY.index)
        added = tuple(committed.windows), tuple(committed.events)
        return AuditResult(*added, need, session.link(), status, standing)

    result = in_session(name, settings, work, data, committed)
    # The lease is free by now, so a recalibration that starts at once need not wait for it.
    if result.need is not None and on_need is not None:
        on_need(result.need)
    return result


def _standing(session: Session) -> str:
    champion = session.champion
    was_checked = champion.table is not None and Table.from_dict(champion.table).n > 0
    is_watched = was_checked and not session.state.silent
    return champion.status if is_watched or champion.status in TROUBLE else "no_data"


def _check_options(session: Session) -> None:
    """Budgets and costs name classes: a wrong one is refused now, not at the first window."""
    audit = session.baselines.audit(session.champion)
    session.settings.monitor(audit)
    configured_costs(session.settings, audit.rule.classes)


def _work_through(session: Session, inline: bool) -> Need | None:
    upcoming = _counted(session, session.log.closed_windows())
    while True:
        if (need := ready_need(session)) is not None:
            _commit(session)
            if not inline:
                return need
            decide(session, need)
        if (counted := next(upcoming, None)) is None:
            return None
        judge(session, counted)
        liveness.watch_labels(session, counted)
        log_checks.remember(session, counted)


def _counted(session: Session, windows: Sequence[Window]) -> Iterator[WindowCounts]:
    """Each window's counts under the rule in force when its turn comes. Commits between batches."""
    waiting, size = deque(windows), _LARGEST_BATCH
    while waiting:
        session.journal.lock()
        champion = session.champion
        batch = _count(session, [waiting[at] for at in range(min(size, len(waiting)))])
        log_checks.check_direction(session, batch)
        size = min(2 * size, _LARGEST_BATCH)
        for counted in batch:
            if session.champion is not champion:
                size = _BATCH_AFTER_PROMOTION
                break
            waiting.popleft()
            yield counted
        _commit(session)


def _count(session: Session, windows: Sequence[Window]) -> list[WindowCounts]:
    baselines = session.baselines
    return session.log.count(windows, baselines.audit(session.champion).rule, baselines.rule)


def _commit(session: Session) -> None:
    before = len(session.committed.windows)
    session.commit()
    if session.settings.workspace and (records := session.committed.windows[before:]):
        from conformal_monitor.jobs.diagnosis import write_to_workspace

        with optional_step("Writing to the Evidently workspace"):
            write_to_workspace(session.name, records, session.settings)


def _look_ahead(session: Session) -> None:
    watched = session.state.last_watched_window
    ended = [window for window in session.log.ended_windows() if window.number > watched]
    for counted in _count(session, ended) if ended else []:
        watch_unlabelled(session, counted)
