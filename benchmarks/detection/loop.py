"""Long-run coverage and deferral on real streams: frozen, our loop, and two other policies."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.detection.real_data import real_streams
from benchmarks.detection.tables import print_table
from benchmarks.row_source import RowSource
from conformal_monitor.core.calibration import Sample, make_requests, split_rows
from conformal_monitor.core.errors import InfeasibleError
from conformal_monitor.loop.memory import replay
from conformal_monitor.settings.combined import Settings

ALPHA = 0.1
_ACI_STEP = 0.005  # for each case, as Gibbs and Candes (2021) use it
_REQUESTS = make_requests((0, 1), ALPHA)


def our_loop(stream, seed, **options):
    """Coverage of both classes, deferral, and recalibrations."""
    rows = Sample.of(stream.p, stream.y)
    calibration, held_out = map(rows.take, split_rows(rows.codes[: stream.reference], 0.5, seed))
    audit = calibration.calibrate(_REQUESTS).audit(held_out.values, held_out.labels)
    windows = RowSource(rows, stream.reference, stream.window)
    history = replay(audit, windows, Settings(seed=seed, **options))
    first, *others = (record.verdict.table for record in history.windows)
    total = sum(others, first)
    rates = [total.rate("coverage", 0), total.rate("coverage", 1), total.rate("deferral")]
    return [*rates, len(history.baselines) - 1]


def rolling(stream, adaptive):
    """New thresholds in every window, from the latest rows.

    Plainly they are SSBC's. Adaptive conformal inference instead moves each class's level against
    its misses; it is given that class's latest cases, however old.
    """
    rows = Sample.of(stream.p, stream.y)
    sizes = np.bincount(rows.codes[: stream.reference])
    levels, thresholds, sets = np.full(2, ALPHA), np.ones(2), []
    for start in range(stream.reference, len(rows) - stream.window + 1, stream.window):
        if adaptive:
            for c in (0, 1):
                past = rows.scores[:start][rows.codes[:start] == c, c][-sizes[c] :]
                inner = np.quantile(past, 1 - np.clip(levels[c], 0, 1), method="higher")
                thresholds[c] = np.inf if levels[c] <= 0 else inner
        else:
            try:
                rule = rows.take(np.arange(start - stream.reference, start)).calibrate(_REQUESTS)
                thresholds = np.array(list(rule.thresholds.values()))
            except InfeasibleError:
                pass  # a class is absent, so the last thresholds stay
        window = slice(start, start + stream.window)
        sets.append(rows.scores[window] <= thresholds)
        for c in (0, 1):
            missed = ~sets[-1][rows.codes[window] == c, c]
            # One step for a whole window must not be so long that the level oscillates.
            levels[c] += min(_ACI_STEP, 0.5 / max(len(missed), 1)) * (ALPHA - missed).sum()
    member = np.concatenate(sets)
    y = rows.codes[stream.reference :][: len(member)]
    return [
        *(member[y == c, c].mean() for c in (0, 1)),
        (member.sum(axis=1) != 1).mean(),
        len(sets),
    ]


def _cells(results):
    """Medians over seeds, with the range."""
    low, middle, high = np.quantile(np.atleast_2d(results), [0, 0.5, 1], axis=0)
    return [
        f"{m:{form}}" + (f" ({a:{form}} to {b:{form}})" if a < b else "")
        for a, m, b, form in zip(low, middle, high, (".3f", ".3f", ".2f", ".0f"), strict=True)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    lines = []
    for stream in real_streams(options.data):
        seeds = range(options.seeds)
        policies = {
            "frozen": [our_loop(stream, seed, recalibrate="never") for seed in seeds[:5]],
            "our loop": [our_loop(stream, seed) for seed in seeds],
            "every window": rolling(stream, adaptive=False),
            "adaptive conformal": rolling(stream, adaptive=True),
        }
        for index, (policy, results) in enumerate(policies.items()):
            lines.append(["" if index else stream.name, policy, *_cells(results)])
    header = ["stream", "policy", "coverage of 0", "coverage of 1", "deferral", "recalibrations"]
    print_table(header, lines)


if __name__ == "__main__":
    main()
