"""Signs that rows cannot back a promise: the model has seen them, or calibration has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.inputs import Bools, Ints
from conformal_monitor.core.signal import lacks_signal, mean_auc
from conformal_monitor.data.rows import Rows

_FLAWLESS_ROWS = 200
_LEAST_EXPECTED_ERRORS = 10
_TOO_FEW_ERRORS = 1 / 20
_MOST_CLASSES_WITHOUT_ADVICE = 4


@dataclass(frozen=True)
class Labelled:
    sample: Sample
    rows: Rows
    features: pd.DataFrame | None


def no_signal_notice(sample: Sample) -> str | None:
    if not lacks_signal(sample):
        return None
    return (
        f"These scores carry almost no signal (AUC {mean_auc(sample):.2f}, where a coin has 0.50). "
        "The promise holds, but only by deferring nearly every case. Check that the labels belong "
        "to these rows, or train a better model."
    )


def training_rows_notice(sample: Sample) -> str | None:
    """A model that has memorised rows errs on them far less than its own probabilities expect."""
    errors = int((sample.values.argmax(axis=1) != sample.codes).sum())
    expected = float((1 - sample.values.max(axis=1)).sum())
    too_good = expected >= _LEAST_EXPECTED_ERRORS and errors <= expected * _TOO_FEW_ERRORS
    if not too_good and (errors or len(sample) < _FLAWLESS_ROWS):
        return None
    lead = f", where its probabilities expect about {expected:,.0f}" if too_good else ""
    return (
        f"These scores look like those of training rows: the model errs on {errors:,} of "
        f"{len(sample):,}{lead}. The promise holds only for rows that the model never saw. "
        "If it was trained on these, register again with others."
    )


def many_classes_notice(sample: Sample, confidences: list[float]) -> str | None:
    if len(sample.classes) <= _MOST_CLASSES_WITHOUT_ADVICE:
        return None
    return (
        f"Each of the {len(sample.classes)} classes has its own chance of an unlucky calibration, "
        f"so the chance that at least one falls short is {1 - np.prod(confidences):.0%}. "
        "--joint-delta makes delta bound that chance."
    )


def repeated_ids(ids: NDArray[np.object_] | None, calibration: Ints, audit: Ints) -> Bools:
    """Which of a split's audit rows have an id that calibration has too."""
    if ids is None:
        return np.zeros(len(audit), dtype=bool)
    return _among(ids[audit], ids[calibration])


def repeated_rows(calibration: Labelled, audit: Labelled) -> Bools:
    """Which audit rows calibration has too: by id, else by content if that tells rows apart."""
    if calibration.rows.ids is not None and audit.rows.ids is not None:
        return _among(audit.rows.ids, calibration.rows.ids)
    known, fresh = _fingerprints(calibration), _fingerprints(audit)
    repeated = _among(fresh, known)
    # With few distinct values, separate cases look alike. Calibration's own repeats say how often.
    by_chance = pd.Series(known).duplicated(keep=False).mean()
    return repeated if repeated.mean() > 2 * by_chance + 0.02 else np.zeros_like(repeated)


def _fingerprints(labelled: Labelled) -> NDArray[np.uint64]:
    content = pd.DataFrame(labelled.sample.values.round(12)).assign(label=labelled.sample.codes)
    return np.asarray(pd.util.hash_pandas_object(content, index=False), dtype=np.uint64)


def _among(values: NDArray[np.generic], known: NDArray[np.generic]) -> Bools:
    series = pd.Series(values)
    return (series.isin(known) & series.notna()).to_numpy()
