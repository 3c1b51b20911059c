"""Every contender's false alerts and delays on real logs whose days were put in random order."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.detection.day_effects import Real, verdicts
from benchmarks.detection.days import CLEAN_DAYS, HARMED_DAYS
from benchmarks.detection.environments import peer_alarms
from benchmarks.detection.peers import DAY, stream_of
from benchmarks.detection.tables import print_table

OURS = {
    "conformal-monitor": {},
    "conformal-monitor, reference without times": {"timed": False},
    "conformal-monitor, unit = row": {"unit": "row"},
}
PEERS = (
    "NannyML",
    "Evidently default",
    "Evidently KS, Bonferroni",
    "crepes jumper, by class",
    "crepes stayer, tuned",
    "MAPIE martingale",
    "MAPIE risk monitor",
)
TRIALS = (("hotel", 0), ("Electricity", 0), ("hotel", 1), ("hotel", 2), ("Electricity", 4))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with hotel_scored.csv.gz and elec2_scored.csv.gz")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--work", type=Path, help="keep the peers' environments and answers here")
    options = parser.parse_args()
    folder, runs = str(Path(options.folder).resolve()), range(options.runs)
    logs = {trial: json.dumps([trial[0], folder, trial[1]]) for trial in TRIALS}
    jobs = [(peer, DAY, log, run) for log in logs.values() for run in runs for peer in PEERS]
    with tempfile.TemporaryDirectory() as scratch:
        work = (options.work or Path(scratch)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        answers = peer_alarms(jobs, work)

    def first_alert(contender, trial, run):
        if contender in OURS:
            *_, last = verdicts(Real(trial[0], folder, trial[1]), run, **OURS[contender])
            return None if last.status == "ok" else last.window
        row = answers[contender, DAY, logs[trial], run]
        return None if row is None else stream_of(DAY, logs[trial], run).audited_day(row)

    titles = [
        f"days: {name}, fall of {fall}" if fall else f"alerts: {name}" for name, fall in TRIALS
    ]
    print_table(
        ["contender", *titles],
        (
            [who, *(_cell([first_alert(who, t, run) for run in runs], t[1]) for t in TRIALS)]
            for who in (*OURS, *PEERS)
        ),
    )


def _cell(days, fall):
    if not fall:
        return f"{sum(day is not None for day in days)}/{len(days)}"
    waits = [HARMED_DAYS + 1 if day is None else day - CLEAN_DAYS for day in days]
    late = [wait for wait in waits if wait > 0]
    early = f"{len(waits) - len(late)} early" * (len(late) < len(waits))
    return ", ".join(filter(None, [_spelled(late) if late else "", early]))


def _spelled(waits):
    low, median, high = (
        f">{HARMED_DAYS}" if wait > HARMED_DAYS else f"{wait:g}"
        for wait in np.quantile(waits, [0.25, 0.5, 0.75])
    )
    return f"{median} ({low} to {high})"


if __name__ == "__main__":
    main()
