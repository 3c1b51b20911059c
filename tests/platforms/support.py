"""One story for every platform: two good days, then a change that breaks the promise."""

from contextlib import contextmanager

import mlflow
import numpy as np
import pandas as pd

import conformal_monitor as cm
from tests.support import draw

ROWS = 400
COLUMNS = {"label": "y", "probability": "p", "positive": 1}
DAILY = COLUMNS | {
    "time": "time",
    "every": "1d",
    "unit": "row",
}  # so that a breach takes days, not weeks


def rows(n, seed, **world):
    return pd.DataFrame(dict(zip("py", draw(np.random.default_rng(seed), n, **world), strict=True)))


REFERENCE = rows(2_000, 1)
LOG = pd.concat([rows(2 * ROWS, 2), rows(6 * ROWS + 1, 3, positive=(3, 4))], ignore_index=True)
LOG["time"] = pd.date_range("2025-03-01", periods=len(LOG), freq="216s", tz="UTC", unit="us")
GOOD_DAYS = LOG[: 2 * ROWS + 1]


def register(name, **options):
    return cm.register(name, None, REFERENCE, **COLUMNS, **options)


def kinds(result):
    return [event.kind for event in result.events]


def assert_repaired(name, *results):
    """The loop ran to a promotion, on the very rows of the frame."""
    seen = {kind for result in results for kind in kinds(result)}
    assert {"breach", "promoted"} <= seen, seen
    assert int(mlflow.MlflowClient().get_registered_model(name).aliases["champion"]) >= 2
    windows = [window for result in results for window in result.windows]
    assert [window.number for window in windows] == list(range(1, 9))
    for at, window in enumerate(windows):
        day, verdict = LOG[at * ROWS : (at + 1) * ROWS], window.verdict
        assert verdict.counts == verdict.audit.rule.count(day["p"], day["y"])


@contextmanager
def tracking(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    mlflow.set_tracking_uri(uri)
    try:
        yield mlflow.MlflowClient()
    finally:
        mlflow.set_tracking_uri(None)
