"""Our own entries in the race, and the limit."""

import math
from functools import partial

import numpy as np
from scipy import stats

import conformal_monitor as cm
from benchmarks.detection.peers import LEVEL
from benchmarks.detection.streams import BEFORE
from conformal_monitor.core.evidence.wealth import stake

OURS, ENVELOPE, LIMIT = "conformal-monitor", "plain envelope rule", "told the true change"


def audit_of(stream):
    calibration, held_out = slice(stream.start // 2), slice(stream.start // 2, stream.start)
    rule = cm.calibrate(stream.p[calibration], stream.y[calibration])
    return rule.audit(stream.p[held_out], stream.y[held_out])


def ours(stream, window, unit="row"):
    """Any alert counts, even a true breach by an unlucky calibration."""
    return _first_alert(cm.Monitor(audit_of(stream), seed=stream.run, unit=unit), stream, window, 0)


def envelope(stream, window):
    monitor = cm.Monitor(audit_of(stream), alarm="envelope")
    return _first_alert(monitor, stream, window, stream.first_counted)


def _first_alert(monitor, stream, window, first_row):
    for row, rows in stream.windows(window, first_row):
        if monitor.update(stream.p[rows], stream.y[rows]).status != "ok":
            return row
    return None


def limit(stream, window):
    """A likelihood ratio that knows both laws, and a ramp's course, but not when they change."""
    scenario = stream.scenario
    if scenario.quiet:
        return None
    p, y = stream.p[stream.start :], stream.y[stream.start :]
    ratios = np.empty(len(p))
    for label, after in enumerate((scenario.class_0, scenario.class_1)):
        own = p[y == label]
        ratios[y == label] = _density(after, own, scenario) / _density(BEFORE[label], own, scenario)
    rows = np.maximum(np.arange(len(p)), scenario.change + min(scenario.ramp, window) - 1)
    log_ratios = np.log1p(scenario.progress(rows) * (ratios - 1))
    log_wealth = -math.inf
    for step, log_factor in enumerate(log_ratios.reshape(-1, window).sum(axis=1)):
        log_wealth = np.logaddexp(log_wealth, math.log(stake(step))) + log_factor
        if log_wealth >= -math.log(LEVEL):
            return step * window
    return None


def _density(law, p, scenario):
    if scenario.levels is None:
        return sum(weight * stats.beta.pdf(p, a, b) for weight, a, b in law)
    half = 0.5 / scenario.levels
    return sum(
        weight * (stats.beta.cdf(p + half, a, b) - stats.beta.cdf(p - half, a, b))
        for weight, a, b in law
    )


CONTENDERS = {
    OURS: ours,
    f"{OURS}, unit = window": partial(ours, unit="window"),
    LIMIT: limit,
    ENVELOPE: envelope,
}
