"""How long the page of all models takes with 1 and with 200 models, on a local SQLite store.

python -m benchmarks.fleet [--models 200] [--work FOLDER]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.overviews import read_fleet

WINDOWS, ROWS, TURNS = 24, 200, 3
OPTIONS = {"label": "y", "probability": "p", "positive": "fraud"}


def draw(rng, rows, skill=4.0):
    y = rng.random(rows) < 0.3
    p = np.where(y, rng.beta(skill, 3, rows), rng.beta(2, 7, rows))
    return pd.DataFrame({"y": np.where(y, "fraud", "ok"), "p": p})


def build(models):
    """The models share one version's files, and each has a ledger of its own. A fifth change."""
    rng, client = np.random.default_rng(0), mlflow.MlflowClient()
    cm.register("model-000", None, draw(rng, 4_000), delta=0.01, **OPTIONS)
    first = client.get_model_version("model-000", "1")
    for number in range(models):
        name = f"model-{number:03}"
        if number:
            client.create_registered_model(name, tags={"conformal_monitor": "true"})
            client.create_model_version(name, first.source, first.run_id, first.tags)
            client.set_registered_model_alias(name, "champion", "1")
        skill, changed = {0: 2.5, 5: 6.0}.get(number % 10, 4.0), int(rng.integers(3, 12))
        log = pd.concat([draw(rng, (WINDOWS - changed) * ROWS), draw(rng, changed * ROWS, skill)])
        cm.audit(name, log, rows=ROWS, recalibrate="never", **OPTIONS)


def command_seconds(store, *arguments):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "conformal_monitor", *arguments]
    subprocess.run(command, cwd=store, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def call_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def use(store):
    os.chdir(store)
    mlflow.set_tracking_uri(f"sqlite:///{store / 'mlflow.db'}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--work", type=Path, help="Keeps the stores for another run.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", cm.ConformalMonitorWarning)
    with tempfile.TemporaryDirectory() as scratch:
        stores = {n: Path(given.work or scratch, str(n)).resolve() for n in (1, given.models)}
        for models, store in stores.items():
            if not store.exists():
                store.mkdir(parents=True)
                use(store)
                build(models)
        tasks = {
            "`report`": lambda store: command_seconds(store, "report"),
            "`status --prometheus`": lambda store: command_seconds(store, "status", "--prometheus"),
            "`cm.report()`, once imported": lambda _: call_seconds(cm.report),
            "`cm.report(pages=1)`": lambda _: call_seconds(lambda: cm.report(pages=1)),
            "reading the overviews alone": lambda _: call_seconds(read_fleet),
        }
        print(f"| task | 1 model | {given.models} models | ratio |\n|---|---|---|---|")
        for title, task in tasks.items():
            turns = [[use(store) or task(store) for store in stores.values()] for _ in range(TURNS)]
            one, many = np.min(turns, axis=0)
            print(f"| {title} | {one:.2g} s | {many:.2g} s | {many / one:.1f} |", flush=True)


if __name__ == "__main__":
    main()
