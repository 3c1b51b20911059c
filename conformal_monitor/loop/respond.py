"""From a need for new thresholds to a candidate, its gate and its promotion."""

import hashlib
from typing import Literal, NamedTuple

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import UnusableRowsError, warn
from conformal_monitor.core.formats import Json
from conformal_monitor.core.profile import profile
from conformal_monitor.core.signal import lacks_signal
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.loop import messages, price
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.interfaces import CannotPublishError, WindowSource
from conformal_monitor.loop.state import Challenger, Debt, DueRecalibration
from conformal_monitor.loop.strategies.base import Need

Outcome = Literal["promoted", "challenger", "retrain", "waiting", "not_needed"]

_MOST_ROWS = 1_000_000


class Response(NamedTuple):
    """``version`` is the candidate, if one was registered."""

    outcome: Outcome
    version: int | None
    message: str


def observe(draft: Draft, verdict: Verdict) -> None:
    """Show the strategy a window that has its labels."""
    draft.strategy.observe(verdict)
    _note_what_is_due(draft)


def ready_need(draft: Draft) -> Need | None:
    """The need to act on now, if any. One that still lacks rows is announced once."""
    state, need = draft.state, draft.strategy.need()
    if need is None or (state.challenger is not None and state.challenger.passed):
        return None
    if not need.ready:
        _wait(draft, need, need.message)
    return need if need.ready and state.decided != _attempt(draft, need) else None


def recalibrate(draft: Draft, log: WindowSource, need: Need) -> Response:
    champion, strategy, rule = draft.champion, draft.strategy, draft.audit().rule
    draft.state.decided = _attempt(draft, need)
    span, kin = (need.first_window, need.last_window), strategy.account.rule_ids
    try:
        sample = log.sample(*span, rule, _MOST_ROWS, draft.settings.seed, kin)
    except UnusableRowsError as error:
        # Raising would hold up every later window behind rows that can never calibrate.
        return _refuse(draft, None, str(error), {})
    proposal = strategy.propose(need, sample, rule)
    if proposal.waiting:
        return _wait(draft, need, proposal.message)
    if proposal.unchanged:
        _note_what_is_due(draft)
        return Response("not_needed", None, proposal.message)
    if proposal.audit is None or (not proposal.passed and champion.refusal is not None):
        return _refuse(draft, None, proposal.message, {})
    counts = rule.binning.count(sample.values, sample.codes, sample.chances)
    details = proposal.details | {
        "parent": champion.version,
        "first_window": need.first_window,
        "last_window": need.last_window,
        "before": profile(rule.table(counts)),
        "after": profile(proposal.audit.table),
    }
    if len(sample) < min(need.labelled, _MOST_ROWS):
        details["audited_rows"] = need.labelled
    if lacks_signal(sample):
        details["no_signal"] = True
    try:
        version = _publish(draft, need, proposal.audit, details)
    except CannotPublishError as error:
        # Later windows are still judged, and each tries again.
        warn(str(error))
        return _wait(draft, need, messages.cannot_publish(str(error)))
    hold = _hold(draft, need)
    if proposal.passed and hold is None:
        message = put_in_service(draft, version, proposal.audit, details, recalibrated=True)
        return Response("promoted", version, message)
    draft.move_alias("challenger", version)
    draft.state.challenger = Challenger(
        version=version, passed=proposal.passed, reason=proposal.message, details=details
    )
    if hold is None or not proposal.passed:
        return _refuse(draft, version, proposal.message, details)
    _set_aside(draft)
    message = messages.challenger(version, proposal.audit, details, hold)
    draft.add_event("challenger", message, details, version=version, alert=True)
    return Response("challenger", version, message)


def put_in_service(
    draft: Draft, version: int, audit: Audit, details: Json, *, recalibrated: bool
) -> str:
    state, parent, challenger = draft.state, draft.champion.version, draft.state.challenger
    is_routine = recalibrated and draft.strategy.is_routine
    draft.make_champion(version, audit, recalibrated=recalibrated)
    draft.move_alias("champion", version, only_from=parent)
    if not is_routine or challenger is not None:
        draft.move_alias(
            "challenger", None, only_from=challenger.version if challenger else version
        )
    no_signal = bool(details.get("no_signal"))
    is_news = recalibrated and price.note(state, audit, no_signal)
    message, advice = messages.promotion(version, audit, details), price.advice(state)
    if not is_routine:
        follow = draft.registry.follow_interval(version)
        draft.champion.is_followed = follow is not None
        message = " ".join(filter(None, [message, messages.reaching_servers(follow), advice]))
    draft.add_event("promoted", message, details, alert=not is_routine)
    # The promotion's own alert will do, unless there is none or the model is of no use any more.
    if is_news and (is_routine or no_signal):
        draft.add_event("retrain", advice, details, alert=True)
    _note_what_is_due(draft)
    return message


def nothing_to_decide(draft: Draft, need: Need | None) -> Response:
    champion, challenger = draft.champion, draft.state.challenger
    if challenger is not None and challenger.passed:
        version = challenger.version
        return Response("challenger", version, messages.challenger_waits(version))
    if need is not None and draft.strategy.is_routine:
        return Response("not_needed", None, need.message)
    if need is not None:
        return Response("waiting", None, messages.AUDIT_MORE if need.ready else need.message)
    if champion.refusal is not None:
        return Response("retrain", None, messages.LAST_CANDIDATE_FAILED)
    return Response("not_needed", None, messages.not_needed(champion.version, champion.status))


def _publish(draft: Draft, need: Need, audit: Audit, details: Json) -> int:
    """A run that was killed after this finds the same version again by its key."""
    champion = draft.champion
    identity = f"{champion.number}:{champion.rule_id}:{need.key}:{audit.rule.rule_id}"
    key = hashlib.sha256(identity.encode()).hexdigest()[:24]
    return draft.registry.publish(champion.version, audit, key, details)


def _hold(draft: Draft, need: Need) -> messages.Hold | None:
    """Why a candidate that passes its gate must still wait for a person."""
    if draft.state.last_biased_window >= need.first_window:
        return "biased_labels"
    if draft.state.rolled_back:
        return "rolled_back"
    return "manual" if draft.settings.promotion == "manual" else None


def _wait(draft: Draft, need: Need, message: str) -> Response:
    draft.state.due = DueRecalibration(ready=False, message=message)
    if draft.champion.wait_announced != need.key:
        draft.champion.wait_announced = need.key
        draft.add_event("waiting", message)
    return Response("waiting", None, message)


def _refuse(draft: Draft, version: int | None, reason: str, details: Json) -> Response:
    champion, state = draft.champion, draft.state
    _set_aside(draft)
    message = messages.refusal(champion.version, reason, version)
    if champion.refusal is None:
        champion.refusal = reason
        # Tracking that hovers about a budget is announced once.
        is_news = not draft.strategy.is_routine or not price.is_recent(
            state, state.last_refused_window
        )
        draft.add_event("retrain", message, details, version=version, alert=is_news)
    state.last_refused_window = state.last_window
    return Response("retrain", version, message)


def _set_aside(draft: Draft) -> None:
    draft.strategy.park()
    _note_what_is_due(draft)


def _note_what_is_due(draft: Draft) -> None:
    """The status has no options to ask the strategy with, so the state keeps its answer."""
    need = None if draft.strategy.is_routine else draft.strategy.need()
    draft.state.due = (
        None if need is None else DueRecalibration(ready=need.ready, message=need.message)
    )
    classes = draft.strategy.account.classes
    debtors = [own for own in classes if own.repair and own.repair.cause == "debt"]
    draft.state.debt = None
    if debtors and not draft.strategy.is_routine:
        worst = max(debtors, key=lambda own: own.run)
        draft.state.debt = Debt(
            message=messages.debt(worst.label, worst.run, worst.run_from),
            is_left_to_people=draft.settings.recalibrate == "never",
        )


def _attempt(draft: Draft, need: Need) -> str:
    return f"{draft.champion.number}:{need.key}:{need.last_window}"
