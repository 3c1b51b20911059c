"""What open windows add to the CPU time of an audit.

    python -m benchmarks.labels.cost

A folder has a Parquet file for each day, and the labels are in a second folder. "Late" labels come
within ten days, the later the higher their probability.
"""

import tempfile
import time
import warnings
from contextlib import chdir
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd

import conformal_monitor as cm

ROWS, LAG = 2_000, 10
OPTIONS = {"labels": "labels", "label": "y", "probability": "p", "every": "1d", "diagnose": False}


def draw(rng, rows):
    y = rng.integers(2, size=rows)
    return pd.DataFrame({"p": rng.beta(2 + 3 * y, 5 - 3 * y), "y": y})


def seconds():
    start = time.process_time()
    cm.audit("m", "log", **OPTIONS)
    return time.process_time() - start


def measure(days, late):
    rng = np.random.default_rng(0)
    rows = draw(rng, (days + 6) * ROWS).rename_axis("id").reset_index()
    day = rows["id"] // ROWS
    rows["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")
    known = day + late * (rows["p"] * LAG + 1).astype(int)
    cm.register("m", None, draw(rng, 4_000), label="y", probability="p", positive=1)
    new_day = []
    for today in range(days + 3):
        rows.loc[day == today, ["id", "time", "p"]].to_parquet(f"log/{today}.parquet")
        rows.loc[known == today, ["id", "y"]].to_parquet(f"labels/{today}.parquet")
        if today >= days - 1:
            new_day.append(seconds())
    nothing_new, without_labels = min(seconds() for _ in range(3)), []
    for today in range(days + 3, days + 6):
        rows.loc[day == today, ["id", "time", "p"]].to_parquet(f"log/{today}.parquet")
        without_labels.append(seconds())
    return {
        "a new day": min(new_day[1:]),
        "a new day, no new label": min(without_labels),
        "nothing new": nothing_new,
    }


def main():
    warnings.simplefilter("ignore", cm.ConformalMonitorWarning)
    results = {}
    for days, late in ((60, False), (360, False), (60, True), (360, True)):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            mlflow.set_tracking_uri(f"sqlite:///{Path(folder, 'mlflow.db')}")
            Path("log").mkdir()
            Path("labels").mkdir()
            results[f"{days} days, {'late' if late else 'prompt'} labels"] = measure(days, late)
    print(pd.DataFrame(results).T.round(2).to_string())


if __name__ == "__main__":
    main()
