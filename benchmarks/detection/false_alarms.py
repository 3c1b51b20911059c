"""The share of runs with any false alert, on streams in which no class's scores change."""

import argparse
import zlib
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import conformal_monitor as cm
from benchmarks.detection.tables import print_table, share

_POPULATION = 100_000


@dataclass(frozen=True)
class Setting:
    """``cost`` divides the number of runs."""

    name: str
    windows: int = 100
    rows: int = 200
    reference: int = 1_000
    share: float = 0.3
    swinging_mix: bool = False
    levels: int | None = None
    classes: int = 2
    segments: int = 0
    joint_delta: bool = False
    cost: int = 1


SETTINGS = (
    Setting("100 windows of 200"),
    Setting("1,000 windows of 200", windows=1_000, cost=4),
    Setting("300 windows of 3", windows=300, rows=3, cost=2),
    Setting("30 windows of 1,000,000", windows=30, rows=1_000_000, cost=2),
    Setting("a 2% class", share=0.02, reference=2_500),
    Setting("three distinct scores", levels=3),
    Setting("class mix swinging from 2% to 90%", swinging_mix=True),
    Setting("10 classes", classes=10, cost=2),
    Setting("10 classes, joint delta", classes=10, joint_delta=True, cost=2),
    Setting("20 segments, 30 windows of 1,000", windows=30, rows=1_000, segments=20, cost=4),
)


@cache
def population(classes, share, levels):
    """Rows are drawn from a finite population, so that the true coverage is known."""
    rng = np.random.default_rng(0)
    if classes > 2:
        y = rng.integers(classes, size=_POPULATION)
        odds = np.exp(rng.normal(size=(_POPULATION, classes)) + 3 * np.eye(classes)[y])
        return odds / odds.sum(axis=1, keepdims=True), y
    y = (rng.random(_POPULATION) < share).astype(int)
    p = np.where(y == 1, rng.beta(4, 3, _POPULATION), rng.beta(2, 7, _POPULATION))
    p = p if levels is None else (np.floor(p * levels) + 0.5) / levels
    return np.column_stack([1 - p, p]), y


def outcome(setting, run, **options):
    """One run: "quiet", "false" or "unlucky", which is a true breach by an unlucky calibration."""
    rng = np.random.default_rng([zlib.crc32(setting.name.encode()), run])
    proba, y = population(setting.classes, setting.share, setting.levels)
    first, second = rng.integers(_POPULATION, size=(2, setting.reference))
    rule = cm.calibrate(proba[first], y[first], joint_delta=setting.joint_delta)
    monitor = cm.Monitor(rule.audit(proba[second], y[second]), seed=run, **options)
    everything = rule.binning.count(proba, y)
    truth = rule.table(everything)
    result = "quiet"
    for window in range(1, setting.windows + 1):
        if setting.classes > 2:
            rows = rng.integers(_POPULATION, size=setting.rows)
            counts, segments = rule.binning.count(proba[rows], y[rows]), None
        else:
            counts, segments = _binary_window(setting, rule, everything.views[:2], window, rng)
        verdict = monitor.update_counts(counts, window, segments)
        drifting = verdict.drifted or any(s.status == "drift" for s in verdict.segments)
        if drifting or any(truth.rate("coverage", label) >= 0.9 for label in verdict.broken):
            return "false"
        result = "unlucky" if verdict.broken else result
    return result


def _binary_window(setting, rule, views, window, rng):
    chances = views / views.sum()
    if setting.swinging_mix:
        second = 0.46 + 0.44 * np.sin(window / 3)
        chances = views / views.sum(axis=1, keepdims=True) * [[1 - second], [second]]
    codes, view = np.indices(views.shape).reshape(2, -1)
    if not setting.segments:
        return rule.binning.tally(codes, view, rng.multinomial(setting.rows, chances.ravel())), None
    sizes = 1 / np.arange(1, setting.segments + 1)
    drawn = rng.multinomial(rng.multinomial(setting.rows, sizes / sizes.sum()), chances.ravel())
    segments = {
        ("region", str(at)): rule.binning.tally(codes, view, n) for at, n in enumerate(drawn)
    }
    return rule.binning.tally(codes, view, drawn.sum(axis=0)), segments


def outcomes(setting, runs, windows=None, **options):
    shortened = replace(setting, windows=windows or setting.windows)
    return Counter(outcome(shortened, run, **options) for run in range(runs))


def _lines(runs):
    for setting in SETTINGS:
        seen = list(outcomes(setting, max(1, runs // setting.cost)).elements())
        yield [setting.name, *(share([s == kind for s in seen]) for kind in ("false", "unlucky"))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    print_table(["stream", "false alerts", "true breaches"], _lines(parser.parse_args().runs))


if __name__ == "__main__":
    main()
