"""The size of reports, and how often a diagnosis is right: ``python -m benchmarks.reports``."""

import time

import numpy as np
import pandas as pd

from conformal_monitor.reporting.features import comparable
from conformal_monitor.reporting.pages import monitoring_page
from conformal_monitor.reporting.shifts import measure, strongest
from tests.reporting.stories import Story

TRIALS = 200


def page_sizes() -> None:
    print("windows  classes       rows  page kB  CPU s")
    for windows, classes, rows in ((1000, 2, 200), (1000, 2, 5000), (1000, 50, 1000)):
        history = Story(range(classes), rows=rows).run(windows).history
        started = time.process_time()
        size = len(monitoring_page(history).encode())
        spent = time.process_time() - started
        print(f"{windows:7,} {classes:8} {windows * rows:10,} {size / 1000:8.0f} {spent:6.1f}")


def diagnoses() -> None:
    """Twenty standard normal features, of which the first is shifted by half a deviation or not."""
    rng = np.random.default_rng(0)
    print(
        f"\nrows a side  ranked first  called moved  false lead without a shift ({TRIALS} trials)"
    )
    for rows in (100, 500, 2000):
        first = moved = false = 0
        for _ in range(TRIALS):
            reference, current = (pd.DataFrame(rng.normal(size=(rows, 20))) for _ in range(2))
            false += strongest(measure(comparable(reference, current)[0]))[0].moved
            current[0] += 0.5
            top = strongest(measure(comparable(reference, current)[0]))[0]
            first += top.feature == "0"
            moved += top.feature == "0" and top.moved
        print(f"{rows:11,} {first / TRIALS:13.1%} {moved / TRIALS:13.1%} {false / TRIALS:11.1%}")


if __name__ == "__main__":
    page_sizes()
    diagnoses()
