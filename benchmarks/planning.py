"""SSBC and leave-one-out beside the ``ssbc`` package, and the speed of a sweep.

    uv venv .venv-ssbc && uv pip install --python .venv-ssbc ssbc==1.4.0
    python -m benchmarks.planning --peer-python .venv-ssbc/bin/python

The package needs an environment of its own. Its runs and ours take turns, and times are CPU time.
"""

import argparse
import json
import math
import statistics
import subprocess
import time
from collections import Counter
from fractions import Fraction
from itertools import product
from pathlib import Path

import numpy as np

import conformal_monitor as cm
from conformal_monitor.core.ssbc import Request

_PEER = Path(__file__).with_name("planning_peer.py")


class Peer:
    def __init__(self, python):
        self._process = subprocess.Popen(
            [python, "-I", _PEER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def ask(self, task, *arguments):
        """The task's result and its CPU seconds."""
        print(json.dumps([task, arguments]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate()


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def draw(rows):
    rng = np.random.default_rng(0)
    y = (rng.random(rows) < 0.3).astype(int)
    return np.where(y == 1, rng.beta(4, 3, rows), rng.beta(2, 7, rows)), y


def cause_of_difference(n, alpha, delta, window, theirs):
    request = Request(alpha, delta, window)
    ours = request.rank(n)
    if theirs == ours:
        return "the same u"
    if window and theirs == Request(alpha, delta, window, strict=True).rank(n):
        exact = math.ceil((1 - Fraction(str(alpha))) * window)
        if math.ceil((1 - alpha) * window) == exact + 1:
            return "the package asks for one more covered case, as it counts in floats"
    if theirs < ours and n >= 1_000_000:
        return "the package stops at the top of its search bracket"
    return f"unexplained: {n=}, {alpha=}, {delta=}, {window=}, {ours=}, {theirs=}"


def compare_ranks(peer):
    sizes = [10, 15, 21, 22, 23, 30, 50, 75, 100, 131, 150, 200, 269, 300, 500, 1000, 3000, 10_000]
    alphas = [0.01, 0.05, 0.1, 0.18, 0.3, 0.41]
    cases = list(product(sizes, alphas, [0.01, 0.05, 0.1, 0.25], [None, 100, 500]))
    cases += product([100_000, 1_000_000], alphas, [0.1], [None])
    ranks, _ = peer.ask("ranks", cases)
    causes = Counter(cause_of_difference(*case, u) for case, u in zip(cases, ranks, strict=True))
    print(f"Ranks for {len(cases):,} requests")
    for cause, count in causes.most_common():
        print(f"  {count:5,}  {cause}")


def race(title, ours, theirs, repeats):
    ours()
    runs = [(timed(ours), theirs()) for _ in range(repeats)]
    own, other = (
        statistics.median(seconds for _, seconds in side) for side in zip(*runs, strict=True)
    )
    (own_result, _), (other_result, _) = runs[0]
    print(f"{title}: {own * 1000:.1f} ms against {other:.2f} s, {other / own:,.0f} times faster")
    print(f"  ours {own_result}, the package's {other_result}")


def leave_one_out_report(proba, y):
    """What the package's report holds: every rate, overall and by class, with its envelope."""
    pooled = cm.leave_one_out(proba, y, inflation="suggested")
    pooled.to_frame()
    for kpi, label in product(("singleton", "hedge", "abstain", "purity"), (None, 0, 1)):
        # A level of its own keeps each run from reusing cached envelopes.
        pooled.envelope(kpi, 100, 0.95 + time.process_time() * 1e-9, label=label)
    return round(pooled.rate("singleton"), 4)


def time_sweep(repeats):
    proba, y = draw(100_000)
    for window in (None, 1_000):

        def work(window=window):
            swept = cm.sweep(proba, y, np.arange(1, 101) / 250, window=window)
            return len(swept.to_frame()), len(swept.front(["deferral", "wrong_singleton"]))

        runs = [timed(work) for _ in range(repeats)]
        (settings, front), seconds = runs[0][0], statistics.median(s for _, s in runs)
        print(
            f"Sweep of {settings:,} settings on 100,000 rows, window {window}, with its frame and "
            f"its front of {front}: {seconds:.2f} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", required=True, help="A Python that has ssbc installed.")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    peer, (proba, y) = Peer(arguments.peer_python), draw(10_000)
    try:
        compare_ranks(peer)
        race(
            "SSBC at n = 1,000,000, window 100 (u)",
            lambda: [cm.ssbc(1_000_000, 0.1, 0.1, 100).u],
            lambda: peer.ask("ranks", [(1_000_000, 0.1, 0.1, 100)]),
            arguments.repeats,
        )
        race(
            "Leave-one-out report at n = 10,000 (singleton rate)",
            lambda: leave_one_out_report(proba, y),
            lambda: peer.ask("report", proba.tolist(), y.tolist()),
            arguments.repeats,
        )
        race(
            "The same, against one pass of the package's leave-one-out",
            lambda: leave_one_out_report(proba, y),
            lambda: peer.ask("one_pass", proba.tolist(), y.tolist()),
            arguments.repeats,
        )
    finally:
        peer.close()
    time_sweep(arguments.repeats)


if __name__ == "__main__":
    main()
