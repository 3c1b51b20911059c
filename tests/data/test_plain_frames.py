"""NumPy counts a plain frame, and must give all that DuckDB gives for its copy."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import conformal_monitor as cm
from conformal_monitor.data.backends.scans import LocalEngine
from tests.data.logs import RULE, audit, make_log
from tests.support import draw_classes


def two_classes(**columns):
    log = make_log(12_000)
    log.loc[: len(RULE.binning.cuts) - 1, "p"] = RULE.binning.cuts.clip(0, 1)
    return log.assign(**columns), {"rule": RULE}


def three_classes():
    proba, y = draw_classes(np.random.default_rng(0), 12_000, 3)
    log = pd.DataFrame(proba).add_prefix("proba_").assign(y=y)
    return log, {"rule": cm.calibrate(proba[:900], y[:900]), "probability": None}


@pytest.mark.filterwarnings("ignore:the data frame holds the rows")
@pytest.mark.parametrize(
    ("log", "options"),
    [
        two_classes(),
        two_classes(p=lambda log: log.p.astype("float32"), y=lambda log: log.y == 1),
        two_classes(y=lambda log: log.y.map({0: " 0", 1: "1.0"})),
        (two_classes(p=lambda log: 1 - log.p)[0], {"rule": RULE, "positive": "0"}),
        three_classes(),
    ],
    ids=["plain", "single precision", "labels as text", "first class", "three classes"],
)
def test_counts_and_digests_are_those_of_the_engine(log, options, monkeypatch):
    want, _ = audit(pa.table(log), rows=6_000, **options)
    monkeypatch.delattr(LocalEngine, "_connection")
    assert audit(log, rows=6_000, **options)[0] == want
