"""What the loop says. These sentences are for people: no logic reads one."""

import shlex
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Literal

from conformal_monitor.core import wording
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event, History
from conformal_monitor.core.inputs import listing
from conformal_monitor.core.profile import profile_change
from conformal_monitor.core.standing import TROUBLE, NextStep, Standing
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.loop.state import BaselineState, Price

Hold = Literal["biased_labels", "rolled_back", "manual"]

RELOAD_SERVERS = "Reload servers to use it."
TRACKING_LAGS = "Check too that servers take up new thresholds: see the option follow."
LABELS_RESUMED = "Windows have labels again."
AUDIT_MORE = "The rows so far cannot be calibrated. Audit more windows first."
LAST_CANDIDATE_FAILED = "The last candidate failed its gate. Retrain, or add --force."

_HOLDS: dict[Hold, str] = {
    "biased_labels": "its rows were labelled selectively, which voids its promise",
    "rolled_back": "the last promotion was rolled back",
    "manual": "promotion is manual",
}
_IN_AN_ALERT = {
    NextStep.RELOAD: "@champion is version {champion}: reload the servers.",
    NextStep.PROMOTE: "Version {challenger} waits as @challenger. `promote` puts it in service.",
    NextStep.AWAIT_RECALIBRATION: "Recalibration starts now.",
    NextStep.AWAIT_ROWS: "{reason}",
    NextStep.RECALIBRATE: "Nothing was changed. `recalibrate --force` makes new thresholds.",
    NextStep.RETRAIN: "Retrain the model. {reason}",
    NextStep.REVISE_BUDGET: (
        "New thresholds cannot mend this, so nothing was changed. Consider retraining."
    ),
    NextStep.REBASELINE: (
        "No promise is shown to be broken, so nothing was changed. "
        "If the change is harmless, accept it with `rebaseline`."
    ),
}
_ON_A_PAGE = {
    NextStep.NOTHING: "Nothing to do.",
    NextStep.AUDIT: "Run {audit} once a window has closed. {reason}",
    NextStep.CHECK_DATA: "Check the jobs that write the log and its labels.",
    NextStep.RELOAD: "Reload the model servers, so that they use version {champion}. {reason}",
    NextStep.PROMOTE: (
        "Version {challenger} passed its gate and waits as @challenger. "
        "Put it in service with {promote}."
    ),
    NextStep.AWAIT_RECALIBRATION: "Keep the audits running: the next one recalibrates. {reason}",
    NextStep.AWAIT_ROWS: (
        "Keep the audits running: recalibration starts once it has enough rows. {reason}"
    ),
    NextStep.RECALIBRATE: (
        "Make new thresholds with {recalibrate}. They restore coverage by deferring more. {reason}"
    ),
    NextStep.RETRAIN: "Retrain the model. {reason}",
    NextStep.REVISE_BUDGET: (
        "Retrain the model or revise the budget. New thresholds cannot repair this."
    ),
    NextStep.REBASELINE: (
        "Not urgent: coverage is still being tested. If the change is harmless, accept it with "
        "{rebaseline}."
    ),
}


def command(verb: str, name: str, *flags: str) -> str:
    return f"`{shlex.join(['conformal-monitor', verb, name, *flags])}`"


def headline(standing: Standing) -> str:
    subject = f"Version {standing.version}"
    if standing.broken:
        classes = wording.joined([wording.shortened(label, 40) for label in standing.broken], 3)
        noun = "class" if len(standing.broken) == 1 else "classes"
        return f"{subject} breaks its promise for {noun} {classes}"
    if standing.status == Status.BREACH:
        return f"{subject} is over a budget"
    if standing.status == Status.DRIFT:
        changed = "The data" if standing.drifted else "A segment"
        return f"{changed} changed, with no sign of a broken promise"
    if standing.status == Status.OK and standing.step == NextStep.RETRAIN:
        return f"{subject} keeps its promises, but the model needs retraining"
    if standing.status == Status.OK and standing.step in (
        NextStep.AWAIT_ROWS,
        NextStep.RECALIBRATE,
    ):
        return f"{subject} has fallen behind its promise, though no test has fired"
    if standing.status == Status.OK:
        return f"No sign of drift or a broken promise in version {standing.version}"
    if standing.step == NextStep.CHECK_DATA:
        return "Nothing is being checked"
    if standing.step == NextStep.RELOAD:
        return f"{subject} has taken over, and is not yet audited"
    return f"{subject} awaits its first labelled window"


def next_step(standing: Standing, name: str) -> str:
    commands = {verb: command(verb, name) for verb in ("audit", "promote", "rebaseline")}
    commands["recalibrate"] = command("recalibrate", name, "--force")
    return _ON_A_PAGE[standing.step].format(**vars(standing), **commands).strip()


def incident(
    verdict: Verdict, standing: Standing, diagnosis: Diagnosis | None, *, biased: bool
) -> str:
    sentences = [f"Version {standing.version}, window {verdict.window}: {verdict.explanation}"]
    if biased:
        sentences.append("The labels cover mostly some outcomes, so these figures are biased.")
    if diagnosis is not None:
        sentences.append(diagnosis.sentence)
    return " ".join([*sentences, _IN_AN_ALERT[standing.step].format(**vars(standing))])


def in_hindsight(event: Event, history: History) -> str:
    """What happened, without the advice that was for that moment."""
    if event.kind in TROUBLE:
        parts = (p for w in history.windows if w.number == event.window for p in w.parts)
        return next((p.verdict.explanation for p in parts if p.version == event.version), "")
    audits = {baseline.version: baseline.audit for baseline in history.baselines.values()}
    if event.kind == "promoted" and event.version in audits:
        return promotion(event.version, audits[event.version], event.details)
    if event.kind == "rollback":
        return f"Rolled back from version {event.details['parent']} to version {event.version}."
    return event.message


def promotion(version: int, audit: Audit, details: Json) -> str:
    kept = {f"coverage:{label}" for label in audit.rule.classes}
    kept -= {f"coverage:{label}" for label in details.get("calibrated_at", audit.rule.classes)}
    before = {kpi: rate for kpi, rate in details["before"].items() if kpi not in kept}
    return (
        f"Version {version} replaces version {details['parent']} as @champion{_origin(details)}. "
        f"{_causes(details)}{profile_change(before, details['after'], audit)}"
    )


def debt(label: str, misses: float, since: int) -> str:
    return (
        f"Class {wording.shortened(label, 40)} has missed {misses:,.0f} cases more than its "
        f"promise allows since window {since}. Luck may still explain that, so it is no breach."
    )


def cannot_publish(reason: str) -> str:
    return f"No new version can be made. {reason}"


def reaching_servers(follow_seconds: float | None) -> str:
    if follow_seconds is None:
        return RELOAD_SERVERS
    return f"Servers follow it within {follow_seconds:g} s."


def too_costly(registered: Price, now: Price) -> str:
    lead = "The scores no longer tell the classes apart. " if now.no_signal else ""
    return (
        f"{lead}Keeping the promise now defers {wording.percent(now.deferral)} of cases, against "
        f"{wording.percent(registered.deferral)} at registration, with "
        f"{wording.percent(now.wrong_singleton)} wrong singletons against "
        f"{wording.percent(registered.wrong_singleton)}. Thresholds cannot win that back: "
        "retrain, and register the new model."
    )


def unknown_classes(rows_by_label: Mapping[str, int]) -> str:
    labels = wording.joined([repr(wording.shortened(label, 40)) for label in rows_by_label])
    rows = wording.counted(sum(rows_by_label.values()), "row has", "rows have")
    return (
        f"{rows} a label that is no class of the model: {labels}. No set can hold it, and only "
        "the known classes are audited. If it is a new class, retrain the model; if it is "
        "misspelt or recoded, correct the labels."
    )


def lacks_classes(labels: Sequence[str]) -> str:
    named = wording.joined([repr(wording.shortened(label, 40)) for label in labels])
    return f"Recent labels include {named}, which the model does not know: retrain it on them."


def challenger(version: int, audit: Audit, details: Json, hold: Hold) -> str:
    return (
        f"Version {version}{_origin(details)}, passed its gate and waits as @challenger, because "
        f"{_HOLDS[hold]}. {profile_change(details['before'], details['after'], audit)} "
        "`promote` makes it the champion."
    )


def challenger_waits(version: int) -> str:
    return _IN_AN_ALERT[NextStep.PROMOTE].format(challenger=version)


def refusal(champion: int, reason: str, candidate: int | None) -> str:
    kept = "" if candidate is None else f" The candidate is version {candidate}, @challenger."
    return f"Version {champion} stays @champion. {reason} Retrain the model.{kept}"


def recalibration_refused(reason: str) -> str:
    return f"Recalibration was refused. {reason}".strip()


def not_needed(version: int, status: Status) -> str:
    return (
        f"Version {version} (status {status}) has no incident that calls for recalibration. "
        "Add --force to recalibrate anyway."
    )


def adoption(version: int, first_window: int, ended: BaselineState | None) -> str:
    ending = "" if ended is None else f" That ends the {ended.status} of version {ended.version}."
    return f"Version {version} is @champion from window {first_window}.{ending}"


def rollback(current: int, target: int, last_served: BaselineState | None) -> str:
    # An old audit says nothing of today's rows, least of all after an incident.
    caveat = "The rates to expect of it are from its own audit, not from recent rows."
    if last_served is not None and last_served.status in TROUBLE:
        caveat = f"Its audit's rates no longer held when it last served: {last_served.explanation}"
    return (
        f"Rolled back from version {current} to version {target}, with fresh evidence. {caveat} "
        f"Its recalibrations will wait as @challenger for `promote`. {RELOAD_SERVERS}"
    )


def rebaseline(version: int, rows: int, first_window: int) -> str:
    return (
        f"Version {version} keeps its thresholds, and its envelopes now come from the {rows:,} "
        f"labelled rows since window {first_window}. Drift evidence starts afresh; breach "
        "evidence carries on."
    )


def stale_rule(rows_by_version: Mapping[int, int], total: int, window: int, champion: int) -> str:
    return (
        f"{sum(rows_by_version.values()):,} of {total:,} rows in window {window} were served by "
        f"version {', '.join(map(str, sorted(rows_by_version)))}, but @champion is version "
        f"{champion}. They are judged by the rule that served them. Reload the servers."
    )


def served_by_another(window: int) -> str:
    return f"Window {window} has rows served by another."


def changed_rows(windows: Sequence[int]) -> str:
    return (
        f"Rows of window {listing(windows)} changed after they were audited. They are not counted "
        "again: only labels may change, and only within label_horizon. If this is a new file, "
        "name it together with the earlier ones, by a folder or a glob."
    )


def labels_gone(windows: Sequence[int]) -> str:
    return (
        f"Most labels of window {listing(windows)} are no longer in the data, so its counts were "
        "kept. Give all label files each time, by a folder or a glob. If labels were corrected by "
        "adding rows, name their times with label_time."
    )


def rule_is_gone(rule_id: str) -> str:
    return (
        f"Labels have come for rows that rule {rule_id} answered, but its version has been "
        "deleted. Restore it, or lower label_horizon so that its windows are final."
    )


def awaits_labels(onset: int) -> str:
    return f"The rows since window {onset} still wait for labels, and early ones would mislead it."


def empty_window(number: int, rows: int) -> str:
    return f"The last window, number {number}, has no {'labels' if rows else 'rows'}."


def labels_stopped(rows: int) -> str:
    return (
        f"The last {rows:,} audited rows have no label, so nothing is being checked. "
        "They count once their labels come. If these are overdue, look at their source."
    )


def nothing_newer(what: str, newest: datetime) -> str:
    return (
        f"There are no {what} newer than {newest:%Y-%m-%d %H:%M} UTC, so nothing is being "
        "checked. Look at the job that writes them."
    )


def arriving_again(what: str) -> str:
    return f"New {what} are arriving again."


def _causes(details: Json) -> str:
    """A breach has had its own alert. Any other repair comes unannounced, so it says why."""
    causes = details.get("causes", {})
    named = {
        cause: wording.joined([wording.shortened(c, 40) for c in causes if causes[c] == cause], 3)
        for cause in ("debt", "caution")
    }
    debt = (
        named["debt"] and f"Class {named['debt']} had missed more cases than its promise allows. "
    )
    return debt + (named["caution"] and f"Class {named['caution']} needs less caution now. ")


def _origin(details: Json) -> str:
    if "first_window" not in details:
        return ""
    span = wording.windows(details["first_window"], details["last_window"])
    if "audited_rows" not in details:
        return f", calibrated on {span}"
    return (
        f", calibrated on what the log still holds of {span} ({details['rows']:,} of "
        f"{details['audited_rows']:,} labelled rows)"
    )
