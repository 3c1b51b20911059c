"""What our pyfunc costs on top of the base model's own, when that returns probabilities.

    python -m benchmarks.serving

Both are loaded with ``mlflow.pyfunc.load_model`` and declare the same 20 inputs. Calls alternate,
and each figure is the median CPU time.
"""

import statistics
import tempfile
import time
from pathlib import Path

import mlflow
import pandas as pd
from lightgbm import LGBMClassifier
from mlflow.models import infer_signature
from sklearn.datasets import make_classification
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from xgboost import XGBClassifier

import conformal_monitor as cm

ROWS, TRAINING_ROWS = 100_000, 5_000
MOST_RATIO, MOST_ADDED_MS = 1.2, 2.0

MODELS = {
    "HistGradientBoosting": HistGradientBoostingClassifier(random_state=0),
    "GradientBoosting": GradientBoostingClassifier(random_state=0),
    "LightGBM": LGBMClassifier(n_jobs=1, verbose=-1, random_state=0),
    "XGBoost": XGBClassifier(n_jobs=1, random_state=0),
}


def load_pair(model, features, labels, folder):
    model.fit(features[:TRAINING_ROWS], labels[:TRAINING_ROWS])
    mlflow.sklearn.save_model(
        model,
        folder / "base",
        serialization_format="cloudpickle",
        pyfunc_predict_fn="predict_proba",
        signature=infer_signature(features[:5]),
        pip_requirements=[],
    )
    proba = model.predict_proba(features[-4_000:])
    rule = cm.calibrate(proba[:2_000], labels[-4_000:-2_000])
    audit = rule.audit(proba[2_000:], labels[-2_000:])
    cm.save_model(folder / "base", folder / "ours", audit=audit)
    return [mlflow.pyfunc.load_model(str(folder / name)) for name in ("base", "ours")]


def median_ms(models, rows, repeats):
    spent = [[] for _ in models]
    for _ in range(repeats + 1):
        for model, times in zip(models, spent, strict=True):
            start = time.process_time()
            model.predict(rows)
            times.append(time.process_time() - start)
    return [1000 * statistics.median(times[1:]) for times in spent]


def main():
    values, labels = make_classification(ROWS, 20, n_informative=8, flip_y=0.1, random_state=0)
    features = pd.DataFrame(values).add_prefix("x")
    print(f"Targets: at most {MOST_RATIO}x on {ROWS:,} rows, at most {MOST_ADDED_MS} ms on one.")
    print(f"{'':22}{'base ms':>9}{'ours ms':>9}{'ratio':>7}{'1 row ms':>11}{'added ms':>10}")
    for title, model in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            pair = load_pair(model, features, labels, Path(folder))
            base, ours = median_ms(pair, features, 15)
            base_one, ours_one = median_ms(pair, features[:1], 300)
        print(
            f"{title:22}{base:9.0f}{ours:9.0f}{ours / base:7.2f}"
            f"{base_one:11.2f}{ours_one - base_one:10.2f}"
        )


if __name__ == "__main__":
    main()
