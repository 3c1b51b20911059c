"""How often a calibration covers under 90% of the next 100 cases, by method and sample size.

python -m benchmarks.paper.violations
"""

import argparse

import numpy as np
import pandas as pd

from conformal_monitor.core.ssbc import Request

WINDOW = 100
METHODS = ("standard", "ssbc", "dkwm")
# For each size and method, the paper's rank and observed violation rate.
PAPER = {
    50: ((5, 0.3963), (2, 0.0476), (1, 0.0096)),
    75: ((7, 0.3454), (4, 0.0769), (1, 0.0016)),
    100: ((10, 0.4075), (6, 0.0960), (1, 0.0004)),
    150: ((15, 0.4119), (9, 0.0804), (1, 0.0000)),
    200: ((20, 0.4130), (13, 0.0974), (2, 0.0000)),
    250: ((25, 0.4126), (16, 0.0863), (5, 0.0003)),
    300: ((30, 0.4139), (20, 0.0969), (8, 0.0009)),
    500: ((50, 0.4153), (34, 0.0949), (22, 0.0097)),
}
_BATCH = 10_000


def observed_violations(rng, n, ranks, draws):
    violations = np.zeros(len(ranks))
    for done in range(0, draws, _BATCH):
        # Pareto scores, for a heavy tail. Any continuous law gives the same rates.
        scores = 1 / (1 - rng.random((min(_BATCH, draws - done), n + WINDOW)))
        thresholds = np.sort(scores[:, :n], axis=1)[:, [-u for u in ranks]]
        covered = (scores[:, None, n:] <= thresholds[:, :, None]).sum(axis=2)
        violations += (covered < 90).sum(axis=0)
    return violations / draws


def violation_table(draws, seed=0):
    rng, rows = np.random.default_rng(seed), []
    requests = [Request(0.1, 0.1, WINDOW, method) for method in METHODS]
    for n, published in PAPER.items():
        ranks = [request.rank(n) for request in requests]
        observed = observed_violations(rng, n, ranks, draws)
        rows += [
            (n, request.method, u, paper_u, seen, paper_seen, request.violation(n, u))
            for request, u, seen, (paper_u, paper_seen) in zip(
                requests, ranks, observed, published, strict=True
            )
        ]
    columns = ["n", "method", "u", "paper u", "observed", "paper observed", "theory"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1_000_000)
    print(violation_table(parser.parse_args().draws).to_string(index=False, float_format="%.4f"))
