"""Long-run coverage and deferral on real streams: our strategies, and three adaptive methods."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import conformal_monitor as cm
from benchmarks.detection import adaptive
from benchmarks.detection.real_data import RealStream, real_streams
from benchmarks.detection.tables import print_table
from conformal_monitor.core.calibration import Sample

HOLDS = 0.89
PEERS = {"ACI": adaptive.Aci, "PID": adaptive.Pid, "decaying steps": adaptive.Decaying}


def ours(stream, seed, delay=0, **options):
    """The first rule's worst coverage; and the loop's, its deferral and its changes a window."""
    rows = Sample.of(stream.p, stream.y)
    log = pd.DataFrame(rows.values).add_prefix("proba_").assign(label=stream.y)
    if delay:
        options["label_delay"] = f"{delay * stream.window}rows"
    result = cm.backtest(
        log, reference_rows=stream.reference, rows=stream.window, seed=seed, **options
    )
    first = min(result.frozen_table.rate("coverage", label) for label in rows.classes)
    return first, min(result.coverage.values()), result.deferral, result.rules / result.windows


def peer(method, streams, delay):
    """With the one step size that holds on the most streams, and then defers least."""
    runs = [
        np.array(
            [
                adaptive.run(method, step, Sample.of(s.p, s.y), s.reference, s.window, delay)
                for s in streams
            ]
        )
        for step in method.STEPS
    ]
    return min(runs, key=lambda run: ((run[:, 0] < HOLDS).sum(), run[:, 1].mean()))


def nine_classes(rows=24_000):
    """Simulated streams with classes of 2% to 30%, whose signal wanders, drops twice, or decays."""
    rng, at = np.random.default_rng(0), np.arange(rows)
    y = rng.choice(9, rows, p=np.array([30, 20, 15, 10, 8, 7, 5, 3, 2]) / 100)
    walk = np.cumsum(rng.normal(0, 0.12, (rows // 400, 9)), axis=0)[at // 400, y]
    signals = {
        "wandering": 3 + walk * (at > 4_000),
        "two drops": 3 - (at > 9_000) * np.linspace(0, 1.8, 9)[y] - (at > 17_000) * 0.6,
        "decaying": 3.2 - 1.6 * at / rows,
    }
    for name, signal in signals.items():
        odds = np.exp(rng.normal(size=(rows, 9)) + signal[:, None] * np.eye(9)[y])
        proba = odds / odds.sum(axis=1, keepdims=True)
        yield RealStream(f"Nine classes (simulated), {name}", proba, y, 4_000, 400)


def _spread(values, form):
    low, middle, high = (f"{value:{form}}" for value in np.quantile(values, [0, 0.5, 1]))
    return middle if low == high else f"{middle} ({low} to {high})"


def _frozen_table(streams, seeds):
    lines = []
    for stream in streams:
        results = np.array([ours(stream, seed) for seed in range(seeds)]).T
        lines.append([stream.name, *map(_spread, results, (".3f", ".3f", ".2f", ".0%"))])
    print_table(
        ["stream", "first rule alone", "coverage", "deferral", "windows with a change"], lines
    )


def _tracking_table(streams, seeds, delay):
    runs = np.array(
        [[ours(s, seed, delay, recalibrate="track")[1:3] for seed in range(seeds)] for s in streams]
    )
    others = [peer(method, streams, delay) for method in PEERS.values()]
    lines = [
        [
            stream.name,
            f"{_spread(runs[at, :, 0], '.3f')} / {_spread(runs[at, :, 1], '.2f')}",
            *(f"{run[at, 0]:.3f} / {run[at, 1]:.2f}" for run in others),
        ]
        for at, stream in enumerate(streams)
    ]
    tracked = np.median(runs, axis=1)
    holding = [run[:, 0] >= HOLDS for run in others]
    lines.append(
        ["streams that hold", *(str((r[:, 0] >= HOLDS).sum()) for r in (tracked, *others))]
    )
    lines.append(
        ["mean deferral on those, ours in brackets", f"{tracked[:, 1].mean():.3f}"]
        + [
            f"{run[held, 1].mean():.3f} ({tracked[held, 1].mean():.3f})"
            for run, held in zip(others, holding, strict=True)
        ]
    )
    print_table([f"labels {delay} windows late", "`track`", *PEERS], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tracking-seeds", type=int, default=3)
    parser.add_argument("--delays", type=int, nargs="*", default=[0, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore", cm.ConformalMonitorWarning)
    streams = list(real_streams(options.data))
    if options.seeds:
        _frozen_table([*streams, *nine_classes()], options.seeds)
    for delay in options.delays:
        _tracking_table(streams, options.tracking_seeds, delay)


if __name__ == "__main__":
    main()
