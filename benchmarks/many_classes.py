"""Register, audit and report with 1,000 classes, against two classes with as many rows.

    python -m benchmarks.many_classes [--classes N] [--work FOLDER]

Times are CPU seconds of the whole commands. 60,000 rows are registered with leave-one-out, and
60,000 more audited in ten windows. The files are Parquet, with a column for each class.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import run

ROWS, WINDOWS = 60_000, 10


def write_rows(path, classes, seed):
    if path.exists():
        return
    random = np.random.default_rng(seed)
    y = random.permutation(np.arange(ROWS) % classes)
    logits = random.standard_normal((ROWS, classes), dtype=np.float32)
    logits[np.arange(ROWS), y] += 2 if classes == 2 else 5
    odds = np.exp(logits)
    rows = pd.DataFrame(odds / odds.sum(axis=1, keepdims=True)).add_prefix("proba_")
    pd.concat([rows, pd.Series(y, name="label")], axis=1).to_parquet(path)


def seconds(folder, classes):
    reference, log = (folder / f"{name}-{classes}.parquet" for name in ("reference", "log"))
    write_rows(reference, classes, seed=0)
    write_rows(log, classes, seed=1)
    commands = (
        ("register", "m", "--data", reference, "--leave-one-out"),
        ("audit", "m", "--data", log, "--rows", ROWS // WINDOWS),
        ("report", "m", "--output", "report.html"),
    )
    with tempfile.TemporaryDirectory() as store:
        return {command[0]: run(store, *command).seconds for command in commands}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, default=1_000)
    parser.add_argument("--work", type=Path, help="keep the rows (about 0.7 GB) here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.work or scratch).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        two, many = seconds(folder, 2), seconds(folder, options.classes)
    two["all three"], many["all three"] = sum(two.values()), sum(many.values())
    for name in two:
        ratio = many[name] / two[name]
        print(f"{name:10}{two[name]:6.1f} s{many[name]:7.1f} s{ratio:6.1f} (target: at most 3)")


if __name__ == "__main__":
    main()
