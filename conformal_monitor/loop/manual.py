"""A person's decisions: move the alias, promote a challenger, roll back, or accept a drift."""

import operator
from functools import reduce

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import listing
from conformal_monitor.core.profile import profile
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.verdict import Status
from conformal_monitor.loop import messages
from conformal_monitor.loop.draft import Draft
from conformal_monitor.loop.respond import put_in_service


def follow_alias(draft: Draft) -> None:
    """A @champion that the ledger did not put there starts its own evidence."""
    version = draft.registry.alias("champion")
    audit = None if version is None else draft.registry.audit(version)
    if version is None or audit is None:
        raise InputError("The model has no @champion. Register it, or set that alias.")
    before = draft.champion if draft.state.champion else None
    if before and (before.version, before.rule_id) == (version, audit.rule.rule_id):
        return
    draft.make_champion(version, audit, recalibrated=False)
    ended = before if before is not None and before.status in TROUBLE else None
    message = messages.adoption(version, draft.state.last_window + 1, ended)
    draft.add_event("adopted", message, alert=ended is not None)


def promote(draft: Draft, force: bool = False) -> None:
    """Make @challenger the champion."""
    version = draft.registry.alias("challenger")
    if version is None or version == draft.champion.version:
        raise InputError(
            "The model has no @challenger to promote. `recalibrate` makes one, or set that "
            "alias in MLflow."
        )
    known = draft.state.challenger
    ours = known if known is not None and known.version == version else None
    if ours and not ours.passed and not force:
        raise InputError(
            f"Version {version} failed its gate. {ours.reason} Retrain the model, "
            "or promote it anyway with --force."
        )
    audit = _audit_of(draft, version)
    details = ours.details if ours else _comparison(draft, audit)
    put_in_service(draft, version, audit, details, recalibrated=ours is not None)


def rollback(draft: Draft, to: int | None = None) -> None:
    """Return to the previous champion. Until the next promotion, candidates wait for a person."""
    state, current = draft.state, draft.champion.version
    earlier = [version for version in state.former_champions if version != current]
    target = to if to is not None else earlier[-1] if earlier else _below(draft, current)
    if target == current:
        raise InputError(f"Version {current} is @champion already. Name another with --to.")
    audit = _audit_of(draft, target)
    details = _comparison(draft, audit)
    last_served = next((b for b in reversed(state.baselines) if b.version == target), None)
    draft.make_champion(target, audit, recalibrated=False)
    # A second rollback goes further back, rather than forth again.
    state.former_champions = earlier[: earlier.index(target)] if target in earlier else earlier
    state.rolled_back = True
    draft.move_alias("champion", target)
    draft.move_alias("challenger", None)
    message = messages.rollback(current, target, last_served)
    draft.add_event("rollback", message, details, alert=True)


def rebaseline(draft: Draft, since: int | None = None) -> None:
    """Keep the thresholds, and expect from now on what the windows since the onset showed."""
    champion = draft.champion
    if champion.status == Status.BREACH:
        raise InputError(
            f"Version {champion.version} is in breach, which a new baseline would not repair. "
            f"{champion.explanation} Use `recalibrate`, or retrain."
        )
    if (first := since or champion.onset) is None:
        raise InputError(
            f"Version {champion.version} shows no drift to accept. To take its audit from "
            "recent windows anyway, name the first of them with --since."
        )
    audit = _audit_since(draft, first)
    details = _comparison(draft, audit)
    draft.rebaseline(audit)
    draft.add_event(
        "rebaseline",
        messages.rebaseline(champion.version, audit.table.n, first),
        details | {"first_window": first, "last_window": draft.state.last_window},
        alert=True,
    )


def _comparison(draft: Draft, audit: Audit) -> Json:
    return {
        "parent": draft.champion.version,
        "before": profile(draft.audit().table),
        "after": profile(audit.table),
    }


def _below(draft: Draft, current: int) -> int:
    """The previous version, for a champion that was replaced before any audit saw it."""
    if current == 1 or draft.state.rolled_back:
        raise InputError(
            f"No version is known to have been @champion before version {current}. "
            "Name one with --to."
        )
    return current - 1


def _audit_of(draft: Draft, version: int) -> Audit:
    if (audit := draft.registry.audit(version)) is None:
        raise InputError(f"The model has no version {version}. Name another with --to.")
    return audit


def _audit_since(draft: Draft, first: int) -> Audit:
    rule = draft.audit().rule
    counts = reduce(
        operator.add,
        (
            part.verdict.counts
            for window in draft.ledger.windows_since(first)
            for part in window.parts
            if part.verdict.audit.rule == rule and window.number not in draft.state.labels.waiting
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
