"""What following the champion costs, and what a version saves by sharing its base model.

    python -m benchmarks.following

Two copies of one model, one following every second, answer one-row requests in turn while new
thresholds are promoted. Request times are wall times, since waiting is what is looked for.
"""

import contextlib
import tempfile
import time
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
from sklearn.datasets import make_classification
from sklearn.ensemble import HistGradientBoostingClassifier

import conformal_monitor as cm
from conformal_monitor.tracking.registry.models import publish_recalibrated
from conformal_monitor.tracking.registry.store import connect

PROMOTIONS = 20


def kilobytes(version):
    folder = Path(mlflow.artifacts.download_artifacts(f"models:/m/{version}"))
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1000


def main():
    values, labels = make_classification(9_000, 20, n_informative=8, flip_y=0.1, random_state=0)
    rows = pd.DataFrame(values).add_prefix("x")
    model = HistGradientBoostingClassifier(random_state=0).fit(rows[:5_000], labels[:5_000])
    rows, labels = rows[5_000:], labels[5_000:]
    cm.register("m", model, rows, label=labels, follow="1s")
    proba, client = model.predict_proba(rows), connect()
    for parent in range(1, PROMOTIONS + 1):
        cut = 2_000 + 10 * parent
        audit = cm.calibrate(proba[:cut], labels[:cut]).audit(proba[cut:], labels[cut:])
        publish_recalibrated(client, "m", parent, audit, "key", {}, None, share_base=True)
    print(f"A whole version has {kilobytes(1):,.0f} kB, one that shares {kilobytes(2):,.0f} kB.")

    uris = {"fixed": "models:/m/1", "following": "models:/m@champion"}
    models = {name: mlflow.pyfunc.load_model(uri) for name, uri in uris.items()}
    spent, delays, row = {name: [] for name in models}, [], rows[:1]
    served = first = models["following"].predict(row).rule_id.item()
    for version in range(2, PROMOTIONS + 2):
        client.set_registered_model_alias("m", "champion", str(version))
        before, promoted = served, time.perf_counter()
        while served == before:
            for name, loaded in models.items():
                start = time.perf_counter()
                served = loaded.predict(row).rule_id.item()
                spent[name].append(time.perf_counter() - start)
        delays.append(time.perf_counter() - promoted)
    assert models["fixed"].predict(row).rule_id.item() == first
    for name, times in spent.items():
        median, slow = 1000 * np.quantile(times, [0.5, 0.99])
        print(f"{name:>10}: {len(times):,} requests, median {median:.1f} ms, 99% {slow:.1f} ms")
    print(f"Promoted just after a look, new thresholds answer within {max(delays):.2f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        mlflow.set_tracking_uri(f"sqlite:///{scratch}/mlflow.db")
        main()
