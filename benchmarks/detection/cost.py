"""The CPU time of one ``Monitor.update`` on 200 rows, early and late in a stream."""

import json
import time

import numpy as np

import conformal_monitor as cm
from benchmarks.detection.contenders import audit_of
from benchmarks.detection.streams import QUIET, Stream
from benchmarks.detection.tables import print_table

_LATE, _ROUNDS = 10_000, 15


def main():
    stream, rng = Stream(QUIET[0], 0), np.random.default_rng(0)
    audit = audit_of(stream)

    def milliseconds(monitor, updates=40):
        windows = [
            (stream.p[r], stream.y[r]) for r in rng.integers(len(stream.y), size=(updates, 200))
        ]
        started = time.process_time()
        for window in windows:
            monitor.update(*window)
        return (time.process_time() - started) * 1_000 / updates

    old = cm.Monitor(audit)
    milliseconds(old, _LATE)
    new, times = None, []
    for _ in range(_ROUNDS):
        new = cm.Monitor(audit)
        times.append((milliseconds(new), milliseconds(old)))
    early, late = np.median(times, axis=0)
    print_table(
        ["windows", "CPU ms an update", "ratio", "bytes of state"],
        [
            [name, f"{ms:.2f}", f"{ms / early:.2f}", len(json.dumps(monitor.state()))]
            for name, ms, monitor in (("1 to 40", early, new), (f"after {_LATE:,}", late, old))
        ],
    )


if __name__ == "__main__":
    main()
