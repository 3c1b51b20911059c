"""A person's decisions: promote a challenger, roll back, or accept a drift."""

import operator
from collections.abc import Callable
from functools import reduce

from mlflow.exceptions import MlflowException

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event
from conformal_monitor.core.inputs import listing
from conformal_monitor.core.profile import profile, profile_change
from conformal_monitor.core.wording import windows
from conformal_monitor.jobs.session import Session, in_session
from conformal_monitor.reporting.situation import TROUBLE
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.reader import read_since
from conformal_monitor.tracking.registry import models as registry


def promote(name: str, settings: Settings, *, force: bool = False) -> Event:
    """Make @challenger the champion."""

    def work(session: Session) -> None:
        version = registry.alias_version(session.client, name, "challenger")
        if version is None or version == session.champion.version:
            raise InputError(
                f"Model {name!r} has no @challenger to promote. `recalibrate` makes one, "
                "or set that alias in MLflow."
            )
        known = session.state.challenger
        ours = known if known is not None and known.version == version else None
        if ours and not ours.passed and not force:
            raise InputError(
                f"Version {version} failed its gate. {ours.reason} Retrain the model, "
                "or promote it anyway with --force."
            )
        audit = registry.read_version(session.client, name, version).audit
        details = ours.details if ours else _comparison(session, audit)
        put_in_service(session, version, audit, details, recalibrated=ours is not None)

    return _decide(name, settings, work)


def put_in_service(
    session: Session, version: int, audit: Audit, details: Json, *, recalibrated: bool
) -> str:
    parent = session.champion.version
    session.baselines.crown(version, audit, recalibrated=recalibrated)
    session.move_alias("champion", version, only_from=parent)
    session.move_alias("challenger", None, only_from=version)
    message = (
        f"Version {version} replaces version {parent} as @champion{origin(details)}. "
        f"{profile_change(details['before'], details['after'], audit)} Reload servers to use it."
    )
    session.tell("promoted", message, details, alert=True)
    return message


def origin(details: Json) -> str:
    if "first_window" not in details:
        return ""
    span = windows(details["first_window"], details["last_window"])
    if "audited_rows" not in details:
        return f", calibrated on {span}"
    return (
        f", calibrated on what the log still holds of {span} ({details['rows']:,} of "
        f"{details['audited_rows']:,} labelled rows)"
    )


def rollback(name: str, settings: Settings, *, to: int | None = None) -> Event:
    """Return to the previous champion. Until the next promotion, candidates wait for a person."""

    def work(session: Session) -> None:
        state, current = session.state, session.champion.version
        earlier = [version for version in state.former_champions if version != current]
        target = to if to is not None else earlier[-1] if earlier else _below(session, current)
        if target == current:
            raise InputError(f"Version {current} is @champion already. Name another with --to.")
        audit = _audit_of(session, target)
        details, caveat = _comparison(session, audit), _caveat(session, target)
        session.baselines.crown(target, audit, recalibrated=False)
        # A second rollback goes further back, rather than forth again.
        state.former_champions = earlier[: earlier.index(target)] if target in earlier else earlier
        state.rolled_back = True
        session.move_alias("champion", target)
        session.move_alias("challenger", None)
        session.tell(
            "rollback",
            f"Rolled back from version {current} to version {target}, with fresh evidence. "
            f"{caveat} Its recalibrations will wait as @challenger for `promote`. Reload servers "
            "to use it.",
            details,
            alert=True,
        )

    return _decide(name, settings, work)


def rebaseline(name: str, settings: Settings, *, since: int | None = None) -> Event:
    """Keep the thresholds, and expect from now on what the windows since the onset showed."""

    def work(session: Session) -> None:
        champion = session.champion
        if champion.status == "breach":
            raise InputError(
                f"Version {champion.version} is in breach, which a new baseline would not mend. "
                f"{champion.explanation} Use `recalibrate`, or retrain."
            )
        if (first := since or champion.onset) is None:
            raise InputError(
                f"Version {champion.version} shows no drift to accept. To take its audit from "
                "recent windows anyway, name the first of them with --since."
            )
        audit = _audit_since(session, first)
        details = _comparison(session, audit)
        session.baselines.rebaseline(audit)
        session.tell(
            "rebaseline",
            f"Version {champion.version} keeps its thresholds, and its envelopes now come from "
            f"the {audit.table.n:,} labelled rows since window {first}. Drift evidence starts "
            "afresh; breach evidence carries on.",
            details | {"first_window": first, "last_window": session.state.last_window},
            alert=True,
        )

    return _decide(name, settings, work)


def _decide(name: str, settings: Settings, work: Callable[[Session], None]) -> Event:
    def locked(session: Session) -> Event:
        session.journal.lock()
        work(session)
        session.commit()
        return session.committed.events[-1]

    return in_session(name, settings, locked)


def _comparison(session: Session, audit: Audit) -> Json:
    before = session.baselines.audit(session.champion).table
    return {
        "parent": session.champion.version,
        "before": profile(before),
        "after": profile(audit.table),
    }


def _caveat(session: Session, version: int) -> str:
    """An old audit says nothing of today's rows, least of all after an incident."""
    last = next((b for b in reversed(session.state.baselines) if b.version == version), None)
    if last is None or last.status not in TROUBLE:
        return "The rates to expect of it are from its own audit, not from recent rows."
    return f"Its audit's rates no longer held when it last served: {last.explanation}"


def _below(session: Session, current: int) -> int:
    """The previous version, for a champion that was replaced before any audit saw it."""
    if current == 1 or session.state.rolled_back:
        raise InputError(
            f"No version of {session.name!r} is known to have been @champion before version "
            f"{current}. Name one with --to."
        )
    return current - 1


def _audit_of(session: Session, version: int) -> Audit:
    try:
        return registry.read_version(session.client, session.name, version).audit
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        raise InputError(
            f"Model {session.name!r} has no version {version}. Name another with --to."
        ) from None


def _audit_since(session: Session, first: int) -> Audit:
    rule = session.baselines.audit(session.champion).rule
    counts = reduce(
        operator.add,
        (
            part.verdict.counts
            for window in read_since(session.journal, first)[1]
            for part in window.parts
            if part.verdict.audit.rule == rule
        ),
        rule.binning.empty(),
    )
    table = rule.table(counts)
    if absent := [label for label in rule.classes if not table.count("coverage", label)[1]]:
        raise InputError(
            f"Since window {first} there is no labelled row of class {listing(absent)}, so there "
            "is nothing to expect of it. Audit more windows first, or start earlier with --since."
        )
    return Audit(rule, table, counts, selected=True)
