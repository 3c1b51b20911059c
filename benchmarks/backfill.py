"""A year's daily backfill, against the bare MLflow writes that it makes.

    python -m benchmarks.backfill

Both are CPU times of the same run, on a SQLite store: the whole audit, and the part of it spent
inside MLflow's write calls. Waiting for a disk or a server would only lower the ratio.
"""

import statistics
import tempfile
import time
from contextlib import chdir, contextmanager
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
from mlflow import MlflowClient

import conformal_monitor as cm

DAYS, ROWS_A_DAY, REPEATS = 365, 2_000, 5
WRITES = ("log_batch", "log_param", "log_text", "set_tag", "update_run")
CREATIONS = ("create_run", "create_experiment")


def scored(random, rows):
    y = (random.random(rows) < 0.3).astype(int)
    return pd.DataFrame(
        {"p": np.where(y, random.beta(4, 3, rows), random.beta(2, 7, rows)), "y": y}
    )


@contextmanager
def timed_writes(spent):
    """Adds the CPU time inside MLflow's write calls to ``spent``."""
    originals = {name: getattr(MlflowClient, name) for name in WRITES + CREATIONS}
    depth = 0

    def timed(write):
        def call(*given, **named):
            nonlocal depth
            depth, started = depth + 1, time.thread_time()
            try:
                return write(*given, **named)
            finally:
                depth -= 1
                if not depth:
                    spent.append(time.thread_time() - started)

        return call

    for name, write in originals.items():
        setattr(MlflowClient, name, timed(write))
    try:
        yield
    finally:
        for name, write in originals.items():
            setattr(MlflowClient, name, write)


def main():
    random = np.random.default_rng(0)
    log = scored(random, DAYS * ROWS_A_DAY)
    log["time"] = pd.date_range("2023-01-01", "2024-01-01", len(log) + 1, tz="UTC")[:-1]
    log.to_parquet("log.parquet")
    reference = scored(random, 4_000)
    ratios = []
    for repeat in range(REPEATS + 1):
        name, writes = f"model-{repeat}", []
        cm.register(name, None, reference, label="y", probability="p", positive=1)
        started = time.process_time()
        with timed_writes(writes):
            result = cm.audit(
                name, "log.parquet", label="y", probability="p", time="time", every="1d"
            )
        whole = time.process_time() - started
        if repeat:  # the first pays for imports
            ratios.append(whole / sum(writes))
            print(
                f"{len(result.windows)} windows: {whole:.2f} s, of which writes {sum(writes):.2f} s"
            )
    print(f"backfill / its MLflow writes: {statistics.median(ratios):.2f} (target: at most 1.5)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        mlflow.set_tracking_uri(f"sqlite:///{Path(folder, 'mlflow.db')}")
        main()
