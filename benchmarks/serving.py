"""What our pyfunc costs on top of the base model's own, when that returns probabilities.

    python -m benchmarks.serving

Both are loaded with ``mlflow.pyfunc.load_model`` and declare the same 20 inputs. Calls alternate,
and each figure is the median CPU time. The last column is what MLflow itself takes to check the
signature: that comes on top if the base model declares no inputs and ours does.
"""

import statistics
import tempfile
import time
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from mlflow.models import infer_signature
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_classification
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder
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
TEXT = [f"x{at}" for at in range(10)]
PIPELINE = make_pipeline(
    make_column_transformer((OrdinalEncoder(), TEXT), remainder="passthrough"),
    HistGradientBoostingClassifier(random_state=0),
)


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


def median_ms(calls, rows, repeats):
    spent = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, times in zip(calls, spent, strict=True):
            start = time.process_time()
            call(rows)
            times.append(time.process_time() - start)
    return [1000 * statistics.median(times[1:]) for times in spent]


def main():
    values, labels = make_classification(ROWS, 20, n_informative=8, flip_y=0.1, random_state=0)
    features = pd.DataFrame(values).add_prefix("x")
    print(f"Targets: at most {MOST_RATIO}x on {ROWS:,} rows, at most {MOST_ADDED_MS} ms on one.")
    headings = "base ms", "ours ms", "ratio", "1 row ms", "added ms", "signature ms"
    print(" " * 26 + "".join(f"{heading:>13}" for heading in headings))
    with_text = features.assign(**{x: np.where(features[x] > 0, "high", "low") for x in TEXT})
    cases = [(title, model, features) for title, model in MODELS.items()]
    for title, model, rows in [*cases, ("pipeline, 10 text columns", PIPELINE, with_text)]:
        with tempfile.TemporaryDirectory() as folder:
            base, ours = load_pair(model, rows, labels, Path(folder))
            base_all, ours_all = median_ms([base.predict, ours.predict], rows, 9)
            calls = base.predict, ours.predict, base.get_raw_model().predict_proba
            base_one, ours_one, bare_one = median_ms(calls, rows[:1], 200)
        print(
            f"{title:26}{base_all:13.0f}{ours_all:13.0f}{ours_all / base_all:13.2f}"
            f"{base_one:13.2f}{ours_one - base_one:13.2f}{base_one - bare_one:13.2f}"
        )


if __name__ == "__main__":
    main()
