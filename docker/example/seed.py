"""A simulated model that is served elsewhere and logs its scores.

python seed.py          registers it and logs four quiet windows
python seed.py drift    logs eight more, in which it misses many who churn
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from mlflow import MlflowClient

import conformal_monitor as cm

LOG = Path("log")


def customers(count: int, seed: int, churner_scores: tuple[float, float] = (4, 3)) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    churned = random.random(count) < 0.3
    score = np.where(churned, random.beta(*churner_scores, count), random.beta(2, 7, count))
    return pd.DataFrame({"score": score, "churned": churned.astype(int)})


def append(file_name: str, rows: pd.DataFrame) -> None:
    """A file appears whole or not at all, since an audit may be reading the folder."""
    LOG.mkdir(exist_ok=True)
    if not (LOG / file_name).exists():
        rows.to_parquet("draft.parquet", index=False)
        Path("draft.parquet").replace(LOG / file_name)
        print(f"Logged {len(rows):,} simulated rows in {LOG / file_name}.")


if __name__ == "__main__":
    if not MlflowClient().search_registered_models("name = 'example'"):
        reference = customers(2000, seed=0)
        cm.register("example", None, reference, label="churned", probability="score", positive=1)
    append("1-quiet.parquet", customers(2000, seed=1))
    if sys.argv[1:] == ["drift"]:
        append("2-drifted.parquet", customers(4000, seed=2, churner_scores=(2.5, 4)))
