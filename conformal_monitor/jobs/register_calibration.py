"""From labelled rows to a rule and its audit: split, calibrate, audit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.errors import InfeasibleError, InputError
from conformal_monitor.core.inputs import Bools, Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.ssbc import Request
from conformal_monitor.core.unit import groups_advice
from conformal_monitor.jobs import register_checks as checks
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.planning.leave_one_out import leave_one_out_sample
from conformal_monitor.settings.combined import Settings

if TYPE_CHECKING:
    from conformal_monitor.planning.limits import Certificate


@dataclass
class Calibrated:
    """An audit, the rows behind it by their use, and what deserves a look."""

    audit: Audit
    samples: dict[str, Sample]
    notices: list[str] = field(default_factory=list)
    certificate: "Certificate | None" = None


def calibrate_and_audit(
    data: Labelled, held_out: Labelled | None, settings: Settings
) -> Calibrated:
    if settings.leave_one_out and held_out is not None:
        raise InputError("leave_one_out stands in for audit rows. Drop it, or drop audit_data.")
    sample, ids = data.sample, data.rows.ids
    requests: Sequence[Request] = settings.requests(sample.classes)
    choice = None
    if sample.chances is not None and (settings.best or settings.leave_one_out):
        raise InputError(
            "--best and --leave-one-out know no weights, so they cannot use --label-chance. Choose "
            "alpha with `plan`, and register without them."
        )
    if settings.best:
        from conformal_monitor.planning.choice import choose_setting

        choice = choose_setting(sample, settings, requests, audit_given=held_out is not None)
        sample, requests = sample.take(choice.rest), choice.requests
        ids = None if ids is None else ids[choice.rest]
    if settings.leave_one_out:
        audit = leave_one_out_sample(sample, requests, settings.always_include, "suggested")
        result = Calibrated(audit, {"calibration": sample})
    elif held_out is not None:
        rule = sample.calibrate(requests, settings.always_include)
        result = _audited(rule, sample, held_out.sample, checks.repeated_rows(data, held_out))
    else:
        first, second = split_rows(sample.codes, settings.audit_share, settings.seed)
        rule = _calibrated_on_part(sample, first, requests, settings)
        repeated = checks.repeated_ids(ids, first, second)
        result = _audited(rule, sample.take(first), sample.take(second), repeated)
    result.certificate = None if choice is None else choice.certify(result.audit)
    advice = [checks.training_rows_notice(data.sample), groups_advice(result.audit)]
    advice.append(checks.no_signal_notice(data.sample))
    if not settings.joint_delta and settings.method != "standard":
        confidences = [entry.confidence for entry in result.audit.rule.by_class]
        advice.append(checks.many_classes_notice(sample, confidences))
    result.notices += filter(None, advice)
    return result


def _calibrated_on_part(
    sample: Sample, part: Ints, requests: Sequence[Request], settings: Settings
) -> Rule:
    try:
        return sample.take(part).calibrate(requests, settings.always_include)
    except InfeasibleError as error:
        rows = len(sample.sorted_scores[sample.classes.index(error.label)])
        needed = int((error.rows_needed - 1) / (1 - settings.audit_share) + 1e-9) + 1
        without_split = (
            ", or use --leave-one-out to calibrate on all" if rows > error.rows_needed else ""
        )
        raise InfeasibleError(
            f"{error} The audit takes {settings.audit_share:.0%} of that class's {rows:,} rows, "
            f"so give {needed:,} in all{without_split}.",
            error.n,
            error.rows_needed,
            error.nearest_alpha,
            error.label,
        ) from None


def _audited(rule: Rule, calibration: Sample, held_out: Sample, repeated: Bools) -> Calibrated:
    notices, in_sample = [], False
    if repeated.any():
        fresh = held_out.take(np.flatnonzero(~repeated))
        in_sample = len(np.unique(fresh.codes)) < len(np.unique(held_out.codes))
        outcome = (
            "Too few others are left, so the audit keeps them and its rates are optimistic. "
            "Register again with audit rows that calibration never saw."
            if in_sample
            else "They were left out of the audit."
        )
        notices.append(
            f"The calibration and audit rows overlap: {int(repeated.sum()):,} of "
            f"{len(held_out):,} audit rows are calibration rows too. {outcome}"
        )
        held_out = held_out if in_sample else fresh
    # Testing for drift against the rows that chose the bins would raise false alarms.
    audit = replace(held_out.audit(rule), selected=in_sample)
    for label in rule.classes:
        if audit.rate("coverage", label) is None:
            notices.append(f"The audit has no row of class {label!r}, so its rates are unknown.")
    return Calibrated(audit, {"calibration": calibration, "audit": held_out}, notices)
