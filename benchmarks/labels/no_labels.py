"""The estimate of a window's accuracy with no label at all, beside NannyML's CBPE.

    python -m benchmarks.labels.no_labels DATA_FOLDER WORK_FOLDER

Both get the same labelled reference, and estimate the accuracy of the same ``prediction``. Each
stream is also redrawn from its own rows, so that in every window either the class mix is new, or
the inputs are: high or low scores are more common, and a score means what it meant.
"""

import argparse
import hashlib
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import sem

import conformal_monitor as cm
from benchmarks.detection.environments import NO_TELEMETRY, python_for
from benchmarks.detection.real_data import real_streams
from conformal_monitor.core.calibration import split_rows
from conformal_monitor.core.estimate import Aged, Estimator
from conformal_monitor.core.inputs import UNLABELLED


def streams(folder):
    """Name, probabilities, class positions, rows in the reference, and rows in a window."""
    for real in real_streams(folder):
        proba = real.p if real.p.ndim == 2 else np.c_[1 - real.p, real.p]
        yield real.name, proba, real.y, real.reference, real.window


def redrawn(change, name, proba, y, reference, window, windows=100):
    rng = np.random.default_rng(0)
    order = rng.permutation(len(y))
    rest, drawn = order[reference:], [order[:reference]]
    rank = pd.Series(proba[rest, -1]).rank(pct=True).to_numpy()
    for _ in range(windows):
        if change == "new mix":
            weights = np.exp(rng.uniform(-1, 1, proba.shape[1]))[y[rest]]
        else:
            weights = np.exp(rng.uniform(-3, 3) * rank)
        drawn.append(rng.choice(rest, window, p=weights / weights.sum()))
    rows = np.concatenate(drawn)
    return f"{change}: {name}", proba[rows], y[rows], reference, window


def ours(proba, y, reference, window):
    fit, held = split_rows(y[:reference], 0.5, 0)
    rule = cm.calibrate(proba[fit], y[fit], always_include=range(proba.shape[1]))
    estimator, unknown = Estimator(rule.audit(proba[held], y[held])), np.full(window, UNLABELLED)
    counted = [
        Aged(rule.binning.count_with_standings(rule.checked(proba[at : at + window]), unknown), 0)
        for at in range(reference, len(y), window)
    ]
    estimates = [(own.accuracy, *own.ranges["accuracy"]) for own in estimator.estimate(counted)]
    return np.array(estimates).T, rule.predict(proba)["prediction"].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    arguments.work.mkdir(exist_ok=True)
    plain, results = list(streams(arguments.data)), {}
    changed = [redrawn(change, *own) for change in ("new mix", "new inputs") for own in plain]
    for name, proba, y, reference, window in [*plain, *changed]:
        end = len(y) - (len(y) - reference) % window
        proba, y = proba[:end], y[:end]
        estimates, prediction = ours(proba, y, reference, window)
        path = arguments.work / hashlib.sha256(proba.tobytes() + prediction.tobytes()).hexdigest()
        np.savez(path, proba=proba, y=y, prediction=prediction, reference=reference, window=window)
        truth = (prediction == y)[reference:].reshape(-1, window).mean(axis=1)
        results[name] = path.with_suffix(".json"), estimates, truth
    command = [python_for("nannyml", arguments.work), Path(__file__).with_name("cbpe.py")]
    subprocess.run([*command, arguments.work], check=True, env=os.environ | NO_TELEMETRY)
    errors = {}
    for name, (path, (estimates, low, high), truth) in results.items():
        own, peer = np.abs([estimates - truth, json.loads(path.read_text()) - truth])
        errors[name] = {
            "ours": own.mean(),
            "CBPE": peer.mean(),
            "error of the gap": sem(own - peer),
            "% in our range": np.mean((low <= truth) & (truth <= high)),
        }
    print("Mean absolute error of a window's accuracy, in points")
    print((100 * pd.DataFrame(errors).T).round(2).to_string())


if __name__ == "__main__":
    main()
