"""How often the first recalibrated rule breaks its promise, after one lasting shift of class 1."""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import stats

from benchmarks.detection.contenders import audit_of
from benchmarks.detection.streams import REFERENCE_CHANGES, Stream
from benchmarks.detection.tables import print_table, share
from benchmarks.row_source import RowSource
from conformal_monitor.core.calibration import Sample
from conformal_monitor.loop.memory import replay
from conformal_monitor.settings.combined import Settings

_SCENARIOS = [replace(scenario, horizon=4_000) for scenario in REFERENCE_CHANGES[:2]]
_POLICIES = {"default": {}, "`fresh_only = true`": {"fresh_only": True}}


def _renewals(scenario, runs, options):
    """For each run that recalibrates: class 1's true coverage, and the windows until then."""
    for run in range(runs):
        stream = Stream(scenario, run)
        windows = RowSource(Sample.of(stream.p, stream.y), stream.start, 200)
        history = replay(audit_of(stream), windows, Settings(seed=run, **options))
        changed = scenario.change // 200
        for baseline in history.baselines.values():
            if baseline.first_window > changed + 1:
                threshold = baseline.audit.rule.thresholds[1]
                coverage = stats.beta.sf(1 - threshold, *scenario.class_1[0][1:])
                yield coverage, baseline.first_window - 1 - changed
                break


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs, lines = parser.parse_args().runs, []
    for scenario, (name, options) in product(_SCENARIOS, _POLICIES.items()):
        coverage, waits = np.array(list(_renewals(scenario, runs, options))).T
        medians = f"{np.median(coverage):.1%}", f"{np.median(waits):g}"
        lines.append([scenario.name, name, share(coverage < 0.9), *medians])
    header = ["new rule covers under 90%", "its median coverage", "median windows until it serves"]
    print_table(["change", "options", *header], lines)


if __name__ == "__main__":
    main()
