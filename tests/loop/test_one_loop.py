"""A backtest is ``register`` and ``audit``: the same verdicts, versions and events."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import draw

REFERENCE, DAY = 1_200, 300
COLUMNS = {"label": "y", "probability": "p"}

pytestmark = pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")


def random_case(seed):
    """Each bit of the seed turns one kind of trouble on, so that the first eight cover all."""
    rng = np.random.default_rng(seed)
    laws = [{}, *({"positive": (rng.uniform(2, 3.5), 4)} for _ in range(2))]
    sizes = [REFERENCE + DAY * rng.integers(3), *DAY * rng.integers(5, 8, size=2)]
    parts = [draw(rng, n, **law) for n, law in zip(sizes, laws, strict=True)]
    rows = pd.DataFrame(dict(zip("py", map(np.concatenate, zip(*parts, strict=True)), strict=True)))
    rows["shop"] = rng.choice([1, 2, np.nan], len(rows))
    promise = {"alpha": rng.choice([0.1, 0.2]), "leave_one_out": rng.random() < 0.3}
    shared = COLUMNS | {"seed": seed}
    watch = {
        "recalibrate": rng.choice(["breach", "drift"]),
        "fresh_only": rng.random() < 0.3,
        "cool_down": rng.integers(3),
        "retry_after": rng.choice([None, 2]),
        "segments": ["shop"] * rng.integers(2),
    }
    later = rows.index >= REFERENCE
    if seed & 1:  # people label mostly what the model is unsure of
        picked = rows.p.between(0.2, 0.5) | (rng.random(len(rows)) < 0.1)
        rows["y"] = rows.y.where(~later | picked).astype("Int64")
        watch["label_horizon"] = "0"
    if seed & 2:
        watch["budgets"] = {"deferral": rng.uniform(0.3, 0.6)}
    if seed & 4:  # days, some of them without rows
        gaps = np.cumsum(rng.random(len(rows)) < later / 900) // 1
        days = rows.index // DAY + gaps[rows.index // DAY * DAY]
        rows["t"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")
        shared["time"] = "t"
        watch |= {"every": "1d", "since": "2025-01-01"}
    else:
        watch["rows"] = DAY
    return rows, shared, promise, watch


def outline(history, first):
    windows = [
        (
            w.number,
            w.version,
            w.rows,
            w.verdict.audit.rule.rule_id,
            replace(w.verdict, estimated=None).to_dict(),
        )
        for w in history.windows
        if w.number >= first
    ]
    return windows, [event for event in history.events if event.window >= first]


@pytest.mark.parametrize("seed", range(8))
def test_a_backtest_equals_register_and_audit(store, seed):
    rows, shared, promise, watch = random_case(seed)
    replayed = cm.backtest(rows, reference_rows=REFERENCE, **shared, **promise, **watch).history
    cm.register("m", None, rows[:REFERENCE], **shared, **promise)
    for end in ((REFERENCE + len(rows)) // 2, len(rows)):
        cm.audit("m", rows[REFERENCE:end], diagnose=False, **shared, **watch)
    audited, first = cm.history("m"), replayed.windows[0].number
    assert outline(audited, first) == outline(replayed, first)
    assert audited.standing == replayed.standing
    assert {"drift", "breach", "promoted"} & {event.kind for event in replayed.events}
