"""From a million rows in a data frame to a verdict on each window, beside NannyML and Evidently.

    python -m benchmarks.verdicts [--window ROWS] [--work FOLDER]

Times are CPU seconds, the least of each side's turns. Imports, fitting on the reference and one
first window are not timed. Our verdicts include every envelope. NannyML is installed in an
environment of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

ROWS, REFERENCE_ROWS = 1_000_000, 200_000


def scored(seed, rows):
    random = np.random.default_rng(seed)
    y = (random.random(rows) < 0.3).astype(int)
    p = random.beta(np.where(y, 4, 2), np.where(y, 3, 7))
    return pd.DataFrame({"p": p, "y": y, "predicted": (p > 0.4).astype(int)})


def audit_of(reference):
    import conformal_monitor as cm

    rule = cm.calibrate(reference["p"][::2], reference["y"][::2])
    return rule.audit(reference["p"][1::2], reference["y"][1::2])


def monitor(reference, window):
    """The public class for rows in memory, as the peers are."""
    from conformal_monitor import Monitor

    audit = audit_of(reference)

    def judge(rows):
        watching, p, y = Monitor(audit), rows["p"].to_numpy(), rows["y"].to_numpy()
        spans = (slice(at, at + window) for at in range(0, len(rows), window))
        return [watching.update(p[span], y[span]).comparisons for span in spans]

    return judge


def log(reference, window):
    """What the audit command does, short of MLflow: counting, judging, saving its place."""
    from conformal_monitor import Monitor
    from conformal_monitor.data.log import open_log
    from conformal_monitor.settings.combined import make_settings

    audit, settings = audit_of(reference), make_settings(label="y", probability="p", rows=window)

    def judge(rows):
        watching, rule = Monitor(audit), audit.rule
        with open_log(settings, rule.classes, rows) as opened:
            counted = opened.count(opened.closed_windows(), rule, lambda _: None)
            opened.position_after(counted[-1].window)
        return [
            watching.update_counts(each.by_rule[rule.rule_id], each.window.number).comparisons
            for each in counted
        ]

    return judge


def nannyml(reference, window):
    import nannyml as nml

    calculator = nml.PerformanceCalculator(
        y_pred_proba="p",
        y_pred="predicted",
        y_true="y",
        problem_type="classification_binary",
        metrics=["confusion_matrix"],
        chunk_size=window,
    ).fit(reference)
    return lambda rows: calculator.calculate(rows).filter(period="analysis").to_df()


def evidently(reference, window):
    """Only the two rates that amount to a confusion matrix, against fixed limits."""
    from evidently import BinaryClassification, DataDefinition, Dataset, Report
    from evidently.metrics import TNR, TPR
    from evidently.tests import gte

    columns = BinaryClassification(target="y", prediction_labels="predicted", prediction_probas="p")
    definition = DataDefinition(classification=[columns])
    report = Report([TPR(tests=[gte(0.8)]), TNR(tests=[gte(0.8)])])

    def judge(rows):
        windows = (rows[at : at + window] for at in range(0, len(rows), window))
        return [report.run(Dataset.from_pandas(w, definition)).tests_results for w in windows]

    return judge


SIDES = {side.__name__: side for side in (monitor, log, nannyml, evidently)}
TURNS, ENOUGH_SECONDS = 5, 8


def seconds(side, window):
    judge, rows, spent = SIDES[side](scored(0, REFERENCE_ROWS), window), scored(1, ROWS), []
    judge(rows[:window])
    while len(spent) < TURNS and sum(spent) < ENOUGH_SECONDS:
        started = time.process_time()
        verdicts = judge(rows)
        spent.append(time.process_time() - started)
        assert len(verdicts) == ROWS // window
    return min(spent)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, help="keep NannyML's environment here")
    parser.add_argument("--side", choices=SIDES, help="time only this one, in this environment")
    parser.add_argument("--window", type=int, default=10_000, help="rows in a window")
    options = parser.parse_args()
    if options.side:
        print(seconds(options.side, options.window))
        return
    from benchmarks.detection.environments import NO_TELEMETRY, python_for

    spent = {}
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(options.work or scratch).resolve()
        for side in SIDES:
            python = python_for(side, work) if side == "nannyml" else sys.executable
            command = [python, "-m", "benchmarks.verdicts", "--side", side]
            command += ["--window", str(options.window)]
            printed = subprocess.check_output(command, env=os.environ | NO_TELEMETRY, text=True)
            spent[side] = float(printed.split()[-1])
            print(f"{side:10}{spent[side]:7.2f} s", flush=True)
    for peer, ours in product(("nannyml", "evidently"), ("monitor", "log")):
        print(f"{peer} / {ours}: {spent[peer] / spent[ours]:.1f} (target: above 1)")


if __name__ == "__main__":
    main()
