"""The ``ssbc`` package's side of ``benchmarks.planning``: a JSON line in, a JSON line out."""

import contextlib
import json
import sys
import time

import numpy as np
from ssbc import generate_rigorous_pac_report, ssbc_correct
from ssbc.metrics.operational_bounds_simple import compute_pac_operational_bounds_marginal


def ranks(cases):
    return [
        ssbc_correct(alpha, n, delta, mode="beta-binomial" if m else "beta", m=m).u_star
        for n, alpha, delta, m in cases
    ]


def report(proba, y):
    both = np.column_stack([1 - np.array(proba), proba])
    made = generate_rigorous_pac_report(np.array(y), both, test_size=100, n_jobs=1, verbose=False)
    return round(float(made["pac_bounds_marginal"]["expected_singleton_rate"]), 4)


def one_pass(proba, y):
    both = np.column_stack([1 - np.array(proba), proba])
    points = [ssbc_correct(0.1, y.count(label), 0.1) for label in (0, 1)]
    made = compute_pac_operational_bounds_marginal(*points, np.array(y), both, 100, n_jobs=1)
    return round(float(made["expected_singleton_rate"]), 4)


if __name__ == "__main__":
    for line in sys.stdin:
        task, arguments = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            start = time.process_time()
            result = {"ranks": ranks, "report": report, "one_pass": one_pass}[task](*arguments)
            seconds = time.process_time() - start
        print(json.dumps([result, seconds]), flush=True)
