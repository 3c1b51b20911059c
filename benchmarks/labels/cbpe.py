"""NannyML's estimate of accuracy. Runs in an environment of its own, on the files in a folder."""

import json
import sys
import warnings
from pathlib import Path

import nannyml
import numpy as np
import pandas as pd


def accuracies(stream):
    proba, reference, window = stream["proba"], int(stream["reference"]), int(stream["window"])
    classes = range(proba.shape[1])
    rows = pd.DataFrame(proba, columns=[f"p{c}" for c in classes])
    rows = rows.assign(y=stream["y"], prediction=stream["prediction"])
    is_binary = len(classes) == 2
    estimator = nannyml.CBPE(
        y_pred_proba="p1" if is_binary else {c: f"p{c}" for c in classes},
        y_pred="prediction",
        y_true="y",
        problem_type=f"classification_{'binary' if is_binary else 'multiclass'}",
        metrics=["accuracy"],
        chunk_size=window,
    ).fit(rows[:reference])
    result = estimator.estimate(rows[reference:].drop(columns="y").reset_index(drop=True))
    return result.filter(period="analysis").to_df()[("accuracy", "value")].tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for path in Path(sys.argv[1]).glob("*.npz"):
        if not path.with_suffix(".json").exists():
            path.with_suffix(".json").write_text(json.dumps(accuracies(np.load(path))))
