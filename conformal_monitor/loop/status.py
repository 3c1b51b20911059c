"""The one status and the one next step, from the state alone.

``audit``, ``status``, ``--fail-on``, alerts and pages all take them from here.
"""

from collections.abc import Iterable
from dataclasses import replace

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.standing import SEVERITY, TROUBLE, NextStep, Standing
from conformal_monitor.core.verdict import Status
from conformal_monitor.loop import messages, price
from conformal_monitor.loop.state import BaselineState, State


def standing(state: State, alias: int | None = None) -> Standing:
    """``alias`` is the version at @champion, which no run may have met yet."""
    champion = state.baseline(state.champion)
    if champion is None or alias not in (None, champion.version):
        step = NextStep.RELOAD if state.last_window else NextStep.AUDIT
        return Standing(Status.NO_DATA, step, alias or 0, alias or 0, undelivered=len(state.outbox))
    serving = []
    if state.latest.judged >= champion.watched_since:
        serving = [b for b in map(state.baseline, state.latest.judged_by) if b is not None]
    # Tracked versions share one incident, which the champion holds.
    others = serving[:1] if champion.tracked_since is None else []
    worst = max([champion, *others], key=lambda baseline: SEVERITY[baseline.status])
    if worst.status in TROUBLE:
        return in_trouble(state, worst)
    known = _about(state, others[0] if others else champion)
    if known.silence:
        return replace(known, status=Status.NO_DATA, step=NextStep.CHECK_DATA)
    if not serving:
        replaced = any(
            baseline is not None and baseline.version != champion.version
            for baseline in map(state.baseline, state.latest.judged_by)
        )
        step = NextStep.RELOAD if replaced and not champion.is_followed else NextStep.AUDIT
        return replace(known, status=Status.NO_DATA, step=step, reason=_why_retrain(state))
    stale = [baseline.version != champion.version for baseline in serving]
    if (stale[0] and champion.tracked_since is None) or (
        any(stale) and champion.stale_rule_announced
    ):
        reason = messages.served_by_another(state.latest.judged)
        return replace(known, step=NextStep.RELOAD, reason=reason)
    if state.challenger is not None and state.challenger.passed:
        return replace(known, step=NextStep.PROMOTE)
    if reason := _why_retrain(state):
        return replace(known, step=NextStep.RETRAIN, reason=reason)
    if state.debt is not None:
        step = NextStep.RECALIBRATE if state.debt.is_left_to_people else NextStep.AWAIT_ROWS
        return replace(known, step=step, reason=state.debt.message)
    return known


def in_trouble(state: State, baseline: BaselineState) -> Standing:
    """The standing as far as one baseline's drift or breach goes."""
    known, reason = _about(state, baseline), ""
    if baseline.number != state.champion:
        step, reason = NextStep.RELOAD, messages.served_by_another(state.latest.judged)
    elif state.challenger is not None and state.challenger.passed:
        step = NextStep.PROMOTE
    elif state.due is not None:
        step = NextStep.AWAIT_RECALIBRATION if state.due.ready else NextStep.AWAIT_ROWS
        reason = state.due.message
    elif baseline.broken and baseline.tracked_since is not None:
        step, reason = NextStep.RETRAIN, messages.TRACKING_LAGS
    elif baseline.broken and baseline.onset in state.labels.waiting:
        step, reason = NextStep.AWAIT_ROWS, messages.awaits_labels(baseline.onset)
    elif baseline.refusal is not None:
        step, reason = NextStep.RETRAIN, messages.recalibration_refused(baseline.refusal)
    elif baseline.broken:
        step = NextStep.RECALIBRATE
    else:
        step = NextStep.REVISE_BUDGET if baseline.status == Status.BREACH else NextStep.REBASELINE
    return replace(known, step=step, reason=reason)


def of_run(now: Standing, windows: Iterable[WindowRecord]) -> Status:
    """The standing's status, unless the run met worse on its way there."""
    met = [part.verdict.status for window in windows for part in window.parts]
    return max([now.status, *met], key=SEVERITY.__getitem__)


def _why_retrain(state: State) -> str:
    """What no threshold can repair, although every promise is kept."""
    unknown = [
        label for label, last in state.unknown_classes.items() if price.is_recent(state, last)
    ]
    reasons = [price.advice(state), messages.lacks_classes(unknown) if unknown else ""]
    champion = state.baseline(state.champion)
    if champion is not None and champion.refusal is not None:
        reasons.append(messages.recalibration_refused(champion.refusal))
    return " ".join(filter(None, reasons))


def _about(state: State, baseline: BaselineState) -> Standing:
    champion = state.baseline(state.champion) or baseline
    silence = next(reversed(state.silent.values()), "")
    is_bare = not state.latest.labelled and not (state.labels.are_late and state.latest.rows)
    if not silence and state.last_window >= champion.watched_since and is_bare:
        silence = messages.empty_window(state.last_window, state.latest.rows)
    return Standing(
        baseline.status,
        NextStep.NOTHING,
        champion.version,
        baseline.version,
        silence=silence,
        broken=tuple(baseline.broken),
        drifted=baseline.drifted,
        challenger=None if state.challenger is None else state.challenger.version,
        undelivered=len(state.outbox),
        waiting=len(state.labels.waiting),
    )
