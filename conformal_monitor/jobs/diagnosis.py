"""Find the features that moved, and log Evidently's pages on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from mlflow import MlflowClient

from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.errors import InputError, warn
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import encode_labels
from conformal_monitor.data.rows import Rows
from conformal_monitor.diagnosis.features import comparable
from conformal_monitor.diagnosis.ranking import rank
from conformal_monitor.settings.reporting import ReportingSettings
from conformal_monitor.tracking.registry.reference import by_true_class
from conformal_monitor.tracking.registry.summaries import summarised, with_scores


def comparable_rows(rows: Rows) -> pd.DataFrame:
    """A log's features and scores, as a version's reference holds them."""
    features = pd.DataFrame(index=range(len(rows))) if rows.features is None else rows.features
    features = summarised(features)
    if rows.proba is not None:
        codes = encode_labels(rows.labels, rows.classes, len(rows))
        features = with_scores(features, rows.proba, codes)
    return by_true_class(features, rows.labels)


def diagnose(
    client: MlflowClient,
    run_id: str,
    reference: pd.DataFrame,
    current: pd.DataFrame,
    settings: ReportingSettings,
    window: int,
) -> Diagnosis:
    """Rank the features by how far they moved, and log Evidently's page to the run.

    Each frame's index is its rows' true class.
    """
    if not len(reference) or not len(current):
        raise InputError(
            f"A diagnosis needs rows on both sides, but has {len(reference):,} reference rows and "
            f"{len(current):,} current ones. Try again when more labelled rows have arrived."
        )
    reference, current = (_at_most(rows, settings.diagnosis_rows) for rows in (reference, current))
    diagnosis, aspects = rank(reference, current)
    if settings.evidently_tests:
        diagnosis = replace(diagnosis, tests=_tested(client, run_id, reference, current, window))
    if not aspects:
        return diagnosis
    artifact = f"diagnosis/window-{window}.html"
    try:
        from conformal_monitor.diagnosis.evidently_page import drift_page

        client.log_text(run_id, drift_page(aspects), artifact)
    except Exception as error:  # noqa: BLE001
        warn(f"Evidently's report failed ({type(error).__name__}: {error}). The ranking stands.")
        return diagnosis
    return replace(diagnosis, artifact=artifact)


def _tested(
    client: MlflowClient, run_id: str, reference: pd.DataFrame, current: pd.DataFrame, window: int
) -> Json | None:
    if not (features := comparable(reference, current)[0]):
        return None
    stem = f"diagnosis/window-{window}-tests"
    try:
        from conformal_monitor.diagnosis.evidently_tests import run_tests

        tested = run_tests(features)
        client.log_text(run_id, tested.page, f"{stem}.html")
        client.log_dict(run_id, {"tests": tested.results}, f"{stem}.json")
    except Exception as error:  # noqa: BLE001
        warn(
            f"Evidently's tests did not run ({type(error).__name__}: {error}). The ranking stands."
        )
        return None
    failed = [test["name"] for test in tested.results if test["status"] != "SUCCESS"]
    return {"run": len(tested.results), "failed": failed, "artifact": f"{stem}.html"}


def _at_most(rows: pd.DataFrame, limit: int) -> pd.DataFrame:
    if len(rows) <= limit:
        return rows
    return rows.iloc[np.sort(np.random.default_rng(0).permutation(len(rows))[:limit])]
