"""Telling people of an incident: what broke, which features moved, and what happens next."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from conformal_monitor.core.errors import warn
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.jobs.session import Session
from conformal_monitor.tracking.ledger.format import StoredBaseline
from conformal_monitor.tracking.ledger.reader import read_summary
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.reference import by_true_class

_REPORT_WINDOWS = 300
_WORTH_A_REPORT = {"drift", "breach", "challenger", "retrain", "promoted"}


def announce(session: Session, baseline: StoredBaseline, verdict: Verdict, *, opens: bool) -> None:
    onset = verdict.onset or verdict.window
    sentences = [f"Version {baseline.version}, window {verdict.window}: {verdict.explanation}"]
    if session.state.last_biased_window >= onset:
        sentences.append("The labels cover mostly some outcomes, so these figures are biased.")
    diagnosis = None
    if opens and session.settings.diagnose:
        from conformal_monitor.jobs.diagnosis import diagnose

        with optional_step("The diagnosis of features"):
            if (frames := feature_frames(session, baseline, onset, verdict.window)) is not None:
                diagnosis = diagnose(
                    session.client, baseline.run_id, *frames, session.settings, verdict.window
                )
                sentences.append(diagnosis.sentence)
    sentences.append(_next_step(session, baseline, verdict))
    session.tell(
        "breach" if verdict.status == Status.BREACH else "drift",
        " ".join(sentences),
        {"onset": onset},
        about=baseline,
        alert=True,
    )
    if diagnosis is not None:
        session.tell("diagnosis", diagnosis.sentence, diagnosis.to_dict(), about=baseline)


def feature_frames(
    session: Session, baseline: StoredBaseline, first: int, last: int
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Features from before a change and from windows ``first`` to ``last``; None without any.

    A version that stored no features is stood in for by its own earlier windows.
    """
    if (current := sample_features(session, first, last)) is None:
        return None
    reference = registry.reference_features(session.client, session.name, baseline.version)
    if reference is None and first > baseline.first_window:
        reference = sample_features(session, baseline.first_window, first - 1)
    if reference is None or not (shared := [c for c in current.columns if c in reference.columns]):
        return None
    return reference, current[shared]


def sample_features(session: Session, first: int, last: int) -> pd.DataFrame | None:
    limit, seed = session.settings.diagnosis_rows, session.settings.seed
    rows = session.log.rows(first, last, limit=limit, seed=seed, features=True)
    if rows.features is None or rows.features.empty:
        return None
    return by_true_class(rows.features, rows.labels)


def log_incident_report(session: Session) -> None:
    """Put the report where the alerts link to, after a job in which something happened."""
    if not any(event.kind in _WORTH_A_REPORT for event in session.committed.events):
        return
    from conformal_monitor.jobs.report import log_report

    versions = {event.version for event in session.committed.events}
    with optional_step("Logging the report"):
        history = read_summary(session.name, recent=_REPORT_WINDOWS).history
        kept = [b for b in session.state.baselines if b.version in versions]
        for run_id in {baseline.run_id for baseline in (*kept, session.champion)}:
            log_report(session.client, history, run_id)


@contextmanager
def optional_step(what: str) -> Iterator[None]:
    """Work that explains a verdict must not be able to hold one up."""
    try:
        yield
    except Exception as error:  # noqa: BLE001
        warn(f"{what} failed ({type(error).__name__}: {error}). The verdicts are not affected.")


def _next_step(session: Session, baseline: StoredBaseline, verdict: Verdict) -> str:
    if baseline is not session.champion:
        return f"@champion is version {session.champion.version}: reload the servers."
    if (need := session.baselines.recalibrator.need()) is not None:
        return "Recalibration starts now." if need.ready else need.message
    if verdict.status == Status.DRIFT:
        return (
            "No promise is shown to be broken, so nothing was changed. "
            "If the change is harmless, accept it with `rebaseline`."
        )
    if verdict.broken:
        return "Nothing was changed. `recalibrate --force` makes new thresholds."
    return "New thresholds cannot mend this, so nothing was changed. Consider retraining."
