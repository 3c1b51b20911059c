"""How often the first recalibrated rule breaks its promise, after class 1 has shifted far."""

import argparse
from dataclasses import replace

import numpy as np
from scipy import stats

from benchmarks.detection.contenders import audit_of
from benchmarks.detection.streams import REFERENCE_CHANGES, Stream
from benchmarks.detection.tables import print_table, share
from conformal_monitor.core.calibration import Sample
from conformal_monitor.jobs.backtest_replay import replay
from conformal_monitor.jobs.backtest_streams import RowStream
from conformal_monitor.settings.monitoring import MonitoringSettings

_SCENARIO = replace(REFERENCE_CHANGES[1], horizon=4_000)
_POLICIES = {
    "default": {},
    "`repay = false`": {"repay": False},
    "`fresh_only = true`, `repay = false`": {"fresh_only": True, "repay": False},
}


def _renewals(runs, options):
    """For each run that recalibrates: class 1's true coverage, and the windows until then."""
    for run in range(runs):
        stream = Stream(_SCENARIO, run)
        windows = RowStream(Sample.of(stream.p, stream.y), stream.start, 200)
        history = replay(audit_of(stream), windows, MonitoringSettings(seed=run, **options))
        changed = _SCENARIO.change // 200
        for baseline in history.baselines.values():
            if baseline.first_window > changed + 1:
                threshold = baseline.audit.rule.thresholds[1]
                coverage = stats.beta.sf(1 - threshold, *_SCENARIO.class_1[0][1:])
                yield coverage, baseline.first_window - 1 - changed
                break


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs, lines = parser.parse_args().runs, []
    for name, options in _POLICIES.items():
        coverage, waits = np.array(list(_renewals(runs, options))).T
        lines.append([name, share(coverage < 0.9), f"{np.median(waits):g}"])
    print_table(["options", "new rule covers under 90%", "median windows until it serves"], lines)


if __name__ == "__main__":
    main()
