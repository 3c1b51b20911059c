"""The size of reports, and how often a diagnosis is right: ``python -m benchmarks.reports``."""

import time

import numpy as np
import pandas as pd

from conformal_monitor.diagnosis.ranking import rank
from conformal_monitor.reporting.pages import monitoring_page
from tests.reporting.histories import Stream

TRIALS = 100


def page_sizes() -> None:
    print("windows  classes       rows  page kB  CPU s")
    for windows, classes, rows in ((1000, 2, 200), (1000, 2, 5000), (1000, 50, 1000)):
        history = Stream(range(classes), rows=rows).run(windows).history
        started = time.process_time()
        size = len(monitoring_page(history).encode())
        spent = time.process_time() - started
        print(f"{windows:7,} {classes:8} {windows * rows:10,} {size / 1000:8.0f} {spent:6.1f}")


def rows(rng, n, share=0.3):
    """Twenty normal features. The first three lie 1.5 deviations higher in class 1."""
    y = (rng.random(n) < share).astype(int)
    values = rng.normal(size=(n, 20))
    values[:, :3] += 1.5 * y[:, None]
    return pd.DataFrame(values, index=y)


def shifted(frame, by, label=None):
    frame[0] += by * (1 if label is None else frame.index == label)
    return frame


def relabelled(rng, frame, share):
    return frame.set_axis(frame.index ^ (rng.random(len(frame)) < share))


CHANGES = {
    "class mix to 60%": lambda rng, n: rows(rng, n, 0.6),
    "0.5 in all rows": lambda rng, n: shifted(rows(rng, n), 0.5),
    "1 in class 1": lambda rng, n: shifted(rows(rng, n), -1, 1),
    "mix, and 1 in class 1": lambda rng, n: shifted(rows(rng, n, 0.6), -1, 1),
    "25% of labels flipped": lambda rng, n: relabelled(rng, rows(rng, n), 0.25),
    "1 in all rows": lambda rng, n: shifted(rows(rng, n), 1),
}


def one_diagnosis(reference, current):
    found, _ = rank(reference, current)
    first = found.shifts[0]
    return {
        "some moved": first.moved,
        "feature 0 first": first.feature == "0",
        "and moved": first.feature == "0" and first.moved,
        "in class 0": first.moved and first.label == "0",
        "in class 1": first.moved and first.label == "1",
        "points to labels": "labels or the concept" in found.finding,
    }


def diagnoses() -> None:
    rng = np.random.default_rng(0)
    trials = [
        {"change": name, "rows": n} | one_diagnosis(rows(rng, 3000), change(rng, n))
        for name, change in CHANGES.items()
        for n in (200, 2000)
        for _ in range(TRIALS)
    ]
    shares = pd.DataFrame(trials).groupby(["change", "rows"], sort=False).mean()
    print(f"\nAgainst 3,000 reference rows, in {TRIALS} trials")
    print(shares.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    page_sizes()
    diagnoses()
