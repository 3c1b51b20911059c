"""The peers' calls. Each takes a stream and a window size, and gives its first alarm's row.

Run in a peer's own environment, this reads jobs as JSON lines and answers in kind.
"""

import json
import sys
import warnings
from functools import lru_cache, partial

import numpy as np

from benchmarks.detection.days import ShuffledDays
from benchmarks.detection.streams import Stream, scenarios

LEVEL = 0.05
DAY = "day"  # in place of a window's size, for a real log


def conformal_p_values(scores, rng):
    """Each score's smoothed rank among those so far. The peers' own code takes quadratic time."""
    n = len(scores)
    ranks = np.argsort(np.lexsort((rng.random(n), -scores)))
    larger = np.zeros(n, dtype=int)
    for bit in range(n.bit_length()):
        order = np.argsort(ranks >> (bit + 1), kind="stable")
        late = (ranks[order] >> bit) & 1
        early_so_far = np.cumsum(1 - late) - (1 - late)
        group_start = (ranks[order] >> (bit + 1)) << (bit + 1)
        larger[order] += late * (early_so_far - early_so_far[group_start])
    return (larger + rng.random(n)) / np.arange(1, n + 1)


@lru_cache(maxsize=2)
def _p_values(stream, by_class):
    """For the monitored rows, with all reference rows as their past."""
    rng = np.random.default_rng(stream.run)
    p_values = np.empty(len(stream.y))
    for rows in [stream.y == 0, stream.y == 1] if by_class else [slice(None)]:
        p_values[rows] = conformal_p_values(stream.scores[rows], rng)
    return p_values[stream.start :]


def _martingale(kind, stream):
    from crepes import martingales as m

    # The tuned ones spread their stake over the whole run, and know the scale of the change.
    rows, scale = stream.scenario.change + stream.scenario.horizon, stream.scenario.strength
    slopes = m.EpsilonBettingFunction([scale * e for e in (-1, -0.5, 0, 0.5, 1)])
    return {
        "jumper": m.SimpleJumper,
        "stayer": m.SleeperStayer,
        "drifter": partial(m.SleeperDrifter, M=rows // 14),
        "tuned jumper": partial(m.SimpleJumper, J=2 / rows, bf=slopes),
        "tuned stayer": partial(m.SleeperStayer, R=2 / rows),
    }[kind]()


def crepes(kind, classes, stream, window):
    """``classes`` is pooled, conditional (one martingale), or separate (one for each class)."""
    p_values = _p_values(stream, classes != "pooled")
    groups = [np.arange(len(p_values))]
    if classes == "separate":
        groups = [np.flatnonzero(stream.y[stream.start :] == c) for c in (1, 0)]
    first = None
    for rows in groups:
        rows = rows if first is None else rows[rows < first]
        at = _martingale(kind, stream).apply(p_values[rows], c=len(groups) / LEVEL)
        first = int(rows[at]) if at < len(rows) else first
    return first


def mapie_martingale(stream, window):
    from mapie.exchangeability_testing import OnlineMartingaleTest

    test = OnlineMartingaleTest(test_level=LEVEL, warn=False)
    for row, p_value in enumerate(_p_values(stream, False).tolist()):
        if test.update_simple_jumper_martingale(p_value) > test.reject_threshold:
            return row
    return None


def mapie_risk(stream, window):
    """Each class's miss rate against its reference's, with no tolerance."""
    from mapie.exchangeability_testing import RiskMonitoring

    alarms, rows = [], np.arange(len(stream.y))
    for label in (0, 1):
        own = stream.y == label
        reference = ~stream.missed[own & (rows >= stream.start // 2) & (rows < stream.start)]
        monitor = RiskMonitoring(
            "recall",
            LEVEL / 2,
            tolerance=0,
            reference_data=(np.ones(len(reference), dtype=int), reference.astype(int)),
            warn=False,
        )
        live = np.flatnonzero(own[stream.start :])
        missed = stream.missed[stream.start :][live]
        # Its lower bound is slow to compute, and lies at least two standard errors below the mean.
        seen = np.arange(1, len(live) + 1)
        rate = missed.cumsum() / seen
        possible = np.flatnonzero(rate - 2 * np.sqrt(rate * (1 - rate) / seen) > monitor.threshold)
        if len(possible):
            covered = (~missed[: possible[-1] + 1]).astype(int)
            monitor.update(np.ones_like(covered), covered)
            over = monitor.online_risk_lower_bound_sequence_history > monitor.threshold
            alarms += live[np.flatnonzero(over)[:1]].tolist()
    return min(alarms, default=None)


def adwin(signal, stream, window):
    """One detector for each class, on its misses or its scores, primed with the reference."""
    from river.drift import ADWIN

    detectors = ADWIN(), ADWIN()
    values = getattr(stream, signal).astype(float).tolist()
    for row, (label, value) in enumerate(
        zip(stream.y.tolist(), values, strict=True), -stream.start
    ):
        detectors[label].update(value)
        if detectors[label].drift_detected and row >= stream.first_counted:
            return row
    return None


def evidently(method, corrected, stream, window):
    """The test behind ``ValueDrift``, on each class's scores. A correction covers the whole run."""
    import pandas as pd
    from evidently.legacy.calculations.stattests import get_stattest
    from evidently.legacy.core import ColumnType

    tests = 2 * len(list(stream.windows(window)))
    head = slice(stream.start)
    references = [pd.Series(stream.p[head][stream.y[head] == c]) for c in (0, 1)]
    for row, rows in stream.windows(window, stream.first_counted):
        for label, reference in enumerate(references):
            current = pd.Series(stream.p[rows][stream.y[rows] == label])
            if len(current):
                test = get_stattest(reference, current, ColumnType.Numerical, method)
                level = LEVEL / tests if corrected else None
                if test(reference, current, ColumnType.Numerical, level).drifted:
                    return row
    return None


def nannyml(stream, window):
    """Realised AUC, recall and specificity against three standard deviations."""
    import nannyml as nml
    import pandas as pd

    frame = pd.DataFrame({"p": stream.p, "y": stream.y, "hard": (stream.p > 0.4).astype(int)})
    chunks = {"chunk_size": window}
    if window == DAY:
        frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(stream.day, "D")
        chunks = {"chunk_period": "D", "timestamp_column_name": "time"}
    calculator = nml.PerformanceCalculator(
        y_pred_proba="p",
        y_pred="hard",
        y_true="y",
        problem_type="classification_binary",
        metrics=["roc_auc", "recall", "specificity"],
        **chunks,
    ).fit(frame[: stream.start])
    if window == DAY:
        firsts = [row for row, _ in stream.windows(first_row=stream.first_counted)]
        result = calculator.calculate(frame[stream.start + firsts[0] :].reset_index(drop=True))
        alerts = result.filter(period="analysis").to_df().xs("alert", axis=1, level=1).any(axis=1)
        return next(
            (row for row, alert in zip(firsts, alerts[-len(firsts) :], strict=True) if alert), None
        )
    for row, rows in stream.windows(10 * window, stream.first_counted):
        result = calculator.calculate(frame[rows].reset_index(drop=True))
        table = result.filter(period="analysis").to_df().tail(len(frame[rows]) // window)
        alerts = np.flatnonzero(table.xs("alert", axis=1, level=1).any(axis=1))
        if len(alerts):
            return row + int(alerts[0]) * window
    return None


ENVIRONMENTS = {
    "main": ["crepes==0.9.1", "mapie==1.6.0", "river==0.27.0", "evidently==0.7.23", "pandas<3.1"],
    "nannyml": ["nannyml==0.13.1", "statsmodels"],
}
_ALL, _SMALL = (20, 200, 20_000), (20, 200)
# Name: call, environment, window sizes, and whether it works row by row, whatever the window.
PEERS = {
    "crepes jumper, pooled": (partial(crepes, "jumper", "pooled"), "main", _SMALL, True),
    "crepes stayer, pooled": (partial(crepes, "stayer", "pooled"), "main", _SMALL, True),
    "crepes jumper, by class": (partial(crepes, "jumper", "conditional"), "main", _SMALL, True),
    "crepes stayer, by class": (partial(crepes, "stayer", "conditional"), "main", _SMALL, True),
    "crepes drifter, by class": (partial(crepes, "drifter", "conditional"), "main", _SMALL, True),
    "crepes jumper, tuned": (partial(crepes, "tuned jumper", "separate"), "main", _ALL, True),
    "crepes stayer, tuned": (partial(crepes, "tuned stayer", "separate"), "main", _SMALL, True),
    "MAPIE martingale": (mapie_martingale, "main", _SMALL, True),
    "MAPIE risk monitor": (mapie_risk, "main", _SMALL, True),
    "ADWIN on misses": (partial(adwin, "missed"), "main", _ALL, True),
    "ADWIN on scores": (partial(adwin, "scores"), "main", _ALL, True),
    "Evidently default": (partial(evidently, None, False), "main", _ALL, False),
    "Evidently KS": (partial(evidently, "ks", False), "main", _ALL, False),
    "Evidently KS, Bonferroni": (partial(evidently, "ks", True), "main", (200, 20_000), False),
    "NannyML": (nannyml, "nannyml", (200, 20_000), False),
}


@lru_cache(maxsize=1)
def stream_of(window, scenario, run):
    if window == DAY:
        name, folder, fall = json.loads(scenario)
        return ShuffledDays(name, folder, run, fall)
    return Stream(next(s for s in scenarios(window) if s.name == scenario), run)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # peers warn of every small chunk
    for line in sys.stdin:
        name, window, scenario, run = job = json.loads(line)
        row = PEERS[name][0](stream_of(window, scenario, run), window)
        print(json.dumps([job, row]), flush=True)
