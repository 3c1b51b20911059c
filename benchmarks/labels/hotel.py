"""The hotel log with its real label delays.

    python -m benchmarks.labels.hotel DATA_FOLDER estimates
    python -m benchmarks.labels.hotel DATA_FOLDER alerts --runs 100

``estimates`` replays the log week by week, and sets each week's first figures against its last.
``alerts`` puts whole days in random order, each with its delays, so that nothing drifts.
"""

import argparse
from datetime import timedelta
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.detection.tables import share
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.windows import Window
from conformal_monitor.data.rows import Rows
from conformal_monitor.jobs.register_calibration import calibrate_and_audit
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.loop.delayed import DelayedLog, replay_with_delay
from conformal_monitor.loop.interfaces import Observer
from conformal_monitor.settings.combined import make_settings

CLASSES = ("cancelled", "no_show", "stayed")
LARGE = ("cancelled", "stayed")
REFERENCE_DAYS, AUDITED_DAYS = 28, 100
LAST_SHUFFLED = "2017-03-01"  # later bookings with long delays are not in the source
DAILY = {"every": "1d", "recalibrate": "never", "always_include": ["no_show"]}


class FirstLooks(Observer):
    def __init__(self):
        self.verdicts = []

    def committed(self, items):
        self.verdicts += [item.verdict for item in items if isinstance(item, WindowRecord)]


def read(folder):
    log = pd.read_csv(folder / "hotel_scored.csv.gz", parse_dates=["time", "label_time"])
    log["day"] = (log["time"] - log["time"].min()).dt.days
    log["delay"] = (log["label_time"] - log["time"]).dt.days.clip(lower=0)
    return log


def probabilities(log):
    return log[[f"proba_{name}" for name in CLASSES]].to_numpy()


def prepare(log, reference_days, days, settings):
    """The first days' audit, and the rest in windows of so many ``days``."""
    rows = Sample.of(probabilities(log), log["y"], CLASSES)
    day = log["day"].to_numpy() - reference_days
    reference, live = np.flatnonzero(day < 0), np.flatnonzero(day >= 0)
    first = rows.take(reference).grouped(day[reference] + reference_days, timedelta(days=1))
    read_rows = Rows(CLASSES, first.values, first.labels)
    audit = calibrate_and_audit(Labelled(first, read_rows, None), None, settings).audit
    numbers = day[live] // days + 1
    lags = (day + log["delay"].to_numpy())[live] // days + 1 - numbers
    edges = pd.date_range("2016-01-04", periods=numbers.max() + 1, freq=f"{days}D", tz="UTC")
    windows = [
        Window(n, edges[n - 1].isoformat(), edges[n].isoformat()) for n in range(1, len(edges))
    ]
    return audit, DelayedLog(windows, rows.take(live), numbers, lags)


def estimates(log):
    results = {}
    for alpha, weeks in product((0.1, 0.05), (4, 8, 13)):
        settings, first = make_settings(every="1w", recalibrate="never", alpha=alpha), FirstLooks()
        whole = log[log["day"] < (log["day"].max() + 1) // 7 * 7]
        audit, delayed = prepare(whole, 7 * weeks, 7, settings)
        history = replay_with_delay(audit, delayed, settings, first)
        for name in LARGE:
            truth = np.array([window.verdict.coverage[name] for window in history.windows])
            seen = np.array([verdict.coverage[name] for verdict in first.verdicts], float)
            guess = np.array([verdict.estimated.coverage[name] for verdict in first.verdicts])
            low, high = np.array([v.estimated.ranges[f"coverage:{name}"] for v in first.verdicts]).T
            known = hindsight(audit.rule, whole[whole["day"] >= 7 * weeks], delayed, name)
            results[alpha, weeks, name] = {
                "coverage": 100 * truth.mean(),
                "labels so far": 100 * np.nanmean(np.abs(seen - truth)),
                "estimated": 100 * np.abs(guess - truth).mean(),
                "with hindsight": 100 * np.abs(known - truth).mean(),
                "% in range": 100 * np.mean((low <= truth) & (truth <= high)),
            }
    print("Error of a week's coverage at the end of that week, in points")
    print(
        pd.DataFrame(results)
        .T.rename_axis(["alpha", "reference weeks", "class"])
        .round(2)
        .to_string()
    )


def hindsight(rule, bookings, log, name):
    """Each week's waiting rows filled in by trees that saw other weeks' final labels, later too.

    They also get the week, the size of a group booking, and the log's other columns.
    """
    position = CLASSES.index(name)
    covered = rule.binning.membership(log.rows.values)[:, position]
    own, waits = log.rows.codes == position, log.lags > 0
    alike = bookings.groupby(["day", "proba_stayed"])["day"].transform("size")
    others = [bookings["lead_time"], bookings["value"], bookings["hotel"] == "resort"]
    features = np.column_stack([log.rows.values, log.numbers, alike, *others])
    trees, filled = HistGradientBoostingClassifier(max_iter=60, min_samples_leaf=400), own * 1.0
    for fold in range(4):
        held = log.numbers % 4 == fold
        trees.set_params(random_state=0).fit(features[waits & ~held], own[waits & ~held])
        filled[waits & held] = trees.predict_proba(features[waits & held])[:, 1]
    return (np.bincount(log.numbers, filled * covered)[1:]) / np.bincount(log.numbers, filled)[1:]


def shuffled(log, rng):
    log = log[log["time"] < LAST_SHUFFLED]
    days = rng.permutation(log["day"].unique())[: REFERENCE_DAYS + AUDITED_DAYS]
    moved = log.assign(day=log["day"].map(dict(zip(days, range(len(days)), strict=True))))
    return moved.dropna(subset="day").astype({"day": int}).sort_values("day", kind="stable")


def with_fall(log, since, fall):
    """The model's odds of a stay fall from a day on."""
    odds = probabilities(log) * np.exp(-fall * np.outer(log["day"] >= since, [0, 0, 1]))
    names = [f"proba_{name}" for name in CLASSES]
    return log.assign(**dict(zip(names, (odds / odds.sum(axis=1, keepdims=True)).T, strict=True)))


def alerts(log, runs):
    """The last audit of a run has every label, so an alert in the last window may be later."""
    settings, once = make_settings(**DAILY), make_settings(**DAILY, label_horizon="0")
    rng, quiet, counted_once, falls = np.random.default_rng(0), [], [], []
    for run in range(runs):
        days = shuffled(log, rng)
        audit, delayed = prepare(days, REFERENCE_DAYS, 1, settings)
        quiet.append(first_alert(audit, delayed, settings))
        if np.isfinite(quiet[-1]):
            coverage = true_coverage(audit.rule, log)
            print(f"Run {run + 1} alerted in window {quiet[-1]}. Its rule covers {coverage}")
        if run % 10 == 0:
            counted_once.append(first_alert(audit, delayed, once))
            changed = with_fall(days[days["day"] < REFERENCE_DAYS + 70], REFERENCE_DAYS + 10, 2)
            audit, delayed = prepare(changed, REFERENCE_DAYS, 1, settings)
            last_label = int((delayed.numbers + delayed.lags).max())
            falls.append((first_alert(audit, delayed, settings) - 10, last_label - 10))
    for name, found in (("open windows", quiet), ("each window counted once", counted_once)):
        print(f"Runs with an alert, {name}: {share(np.isfinite(found).tolist())}")
    print(f"Days from a real fall to its alert, and to its last label: {sorted(falls)}")


def true_coverage(rule, log):
    """Over all the days that runs are drawn from. Under 0.9, a breach is no false alert."""
    log = log[log["time"] < LAST_SHUFFLED]
    audit = rule.audit(probabilities(log), log["y"])
    return {name: round(audit.rate("coverage", name), 3) for name in LARGE}


def first_alert(audit, log, settings):
    events = replay_with_delay(audit, log, settings).events
    return min((e.window for e in events if e.kind in ("drift", "breach")), default=np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("what", choices=["estimates", "alerts"])
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    log = read(arguments.data)
    estimates(log) if arguments.what == "estimates" else alerts(log, arguments.runs)


if __name__ == "__main__":
    main()
