"""From a need for new thresholds to a candidate, its gate and its promotion."""

import hashlib
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event
from conformal_monitor.core.profile import profile, profile_change
from conformal_monitor.core.recalibration import Need, Proposal
from conformal_monitor.jobs.incidents import log_incident_report, optional_step, sample_features
from conformal_monitor.jobs.promotion import origin, put_in_service
from conformal_monitor.jobs.session import Session, in_session
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.format import Challenger
from conformal_monitor.tracking.registry import models as registry

Outcome = Literal["promoted", "challenger", "retrain", "waiting", "not_needed"]
_Result = tuple[Outcome, int | None, str]

_MOST_ROWS = 1_000_000


@dataclass(frozen=True)
class Decision:
    """What a recalibration came to. ``version`` is the candidate, if one was registered."""

    outcome: Outcome
    version: int | None
    message: str
    events: tuple[Event, ...]
    link: str | None


def run_recalibration(
    name: str, settings: Settings, *, data: Any = None, force: bool = False
) -> Decision:
    """Act on the need that audits left in the ledger. ``force`` needs no incident."""

    def work(session: Session) -> Decision:
        need = session.baselines.recalibrator.need(force=force)
        if need is not None and need.ready and (force or ready_need(session)):
            result = decide(session, need)
        else:
            result = _nothing_to_decide(session, need)
        session.commit()
        log_incident_report(session)
        return Decision(*result, tuple(session.committed.events), session.link())

    return in_session(name, settings, work, data)


def ready_need(session: Session) -> Need | None:
    """The need to act on now, if any. One that still lacks rows is noted once."""
    state, champion = session.state, session.champion
    need = session.baselines.recalibrator.need()
    if need is None or (state.challenger is not None and state.challenger.passed):
        return None
    if not need.ready and champion.said.get("waiting") != need.key:
        champion.said["waiting"] = need.key
        session.tell("waiting", need.message)
    return need if need.ready and state.decided != _attempt(session, need) else None


def decide(session: Session, need: Need) -> _Result:
    session.journal.lock()
    session.state.decided = _attempt(session, need)
    result = _decide(session, need)
    session.commit()
    return result


def _decide(session: Session, need: Need) -> _Result:
    champion, recalibrator = session.champion, session.baselines.recalibrator
    rule = session.baselines.audit(champion).rule
    rows = session.log.rows(
        need.first_window,
        need.last_window,
        limit=_MOST_ROWS,
        seed=session.settings.seed,
        rule_id=rule.rule_id,
    )
    try:
        sample = Sample.of(rows.proba, rows.labels, rule.classes, rule.own_scores)
    except InputError as error:
        # Raising would hold up every later window behind rows that can never calibrate.
        recalibrator.park()
        return _refuse(session, None, str(error), {})
    proposal = recalibrator.propose(need, sample)
    if proposal.waiting:
        if champion.said.get("waiting") != need.key:
            champion.said["waiting"] = need.key
            session.tell("waiting", proposal.message)
        return "waiting", None, proposal.message
    if proposal.audit is None or (not proposal.passed and "retrain" in champion.said):
        recalibrator.park()
        return _refuse(session, None, proposal.message, {})
    details = proposal.details | {
        "parent": champion.version,
        "first_window": need.first_window,
        "last_window": need.last_window,
        "before": profile(rule.table(rule.binning.count(sample.values, sample.codes))),
        "after": profile(proposal.audit.table),
    }
    if len(sample) < min(need.labelled, _MOST_ROWS):
        details["audited_rows"] = need.labelled
    version = _publish(session, need, proposal.audit, details)
    return _gate(session, need, proposal, proposal.audit, version, details)


def _publish(session: Session, need: Need, audit: Audit, details: Json) -> int:
    """A run that was killed after this finds the same version again by its key."""
    champion = session.champion
    features: pd.DataFrame | None = None
    with optional_step("Sampling features for later diagnoses"):
        features = _features_to_store(session, need)
    identity = f"{champion.number}:{champion.rule_id}:{need.key}:{audit.rule.rule_id}"
    key = hashlib.sha256(identity.encode()).hexdigest()[:24]
    version = registry.publish_recalibrated(
        session.client, session.name, champion.version, audit, key, details, features
    )
    session.move_alias("challenger", version)
    return version


def _features_to_store(session: Session, need: Need) -> pd.DataFrame | None:
    """Only columns that the parent stored, so that nothing new reaches MLflow unasked."""
    stored = registry.reference_features(session.client, session.name, session.champion.version)
    if stored is None or not session.settings.store_features:
        return None
    sample = sample_features(session, need.first_window, need.last_window)
    shared = [] if sample is None else [c for c in stored.columns if c in sample.columns]
    return sample[shared] if sample is not None and shared else None


def _gate(
    session: Session, need: Need, proposal: Proposal, audit: Audit, version: int, details: Json
) -> _Result:
    held = _why_held(session, need)
    if proposal.passed and held is None:
        message = put_in_service(session, version, audit, details, recalibrated=True)
        return "promoted", version, message
    session.baselines.recalibrator.park()
    session.state.challenger = Challenger(
        version=version, passed=proposal.passed, reason=proposal.message, details=details
    )
    if not proposal.passed:
        return _refuse(session, version, proposal.message, details)
    message = (
        f"Version {version}{origin(details)}, passed its gate and waits as @challenger, because "
        f"{held}. {profile_change(details['before'], details['after'], audit)} "
        "`promote` makes it the champion."
    )
    session.tell("challenger", message, details, version=version, alert=True)
    return "challenger", version, message


def _why_held(session: Session, need: Need) -> str | None:
    if session.state.last_biased_window >= need.first_window:
        return "its rows were labelled selectively, which voids its promise"
    if session.state.rolled_back:
        return "the last promotion was rolled back"
    return "promotion is manual" if session.settings.promotion == "manual" else None


def _refuse(session: Session, version: int | None, reason: str, details: Json) -> _Result:
    champion = session.champion
    kept = "" if version is None else f" The candidate is version {version}, @challenger."
    advice = "" if "retrain" in reason.lower() else " Retrain the model."
    message = f"Version {champion.version} stays @champion. {reason}{advice}{kept}"
    if "retrain" not in champion.said:
        champion.said["retrain"] = "once"
        session.tell("retrain", message, details, version=version, alert=True)
    return "retrain", version, message


def _nothing_to_decide(session: Session, need: Need | None) -> _Result:
    champion, challenger = session.champion, session.state.challenger
    if challenger is not None and challenger.passed:
        waits = f"Version {challenger.version} waits as @challenger. `promote` puts it in service."
        return "challenger", challenger.version, waits
    if need is not None:
        more = "The rows so far cannot be calibrated. Audit more windows first."
        return "waiting", None, more if need.ready else need.message
    if "retrain" in champion.said:
        return "retrain", None, "The last candidate failed its gate. Retrain, or add --force."
    return (
        "not_needed",
        None,
        f"Version {champion.version} (status {champion.status}) has no incident that calls for "
        "recalibration. Add --force to recalibrate anyway.",
    )


def _attempt(session: Session, need: Need) -> str:
    return f"{session.champion.number}:{need.key}:{need.last_window}"
