"""The race: false alarms and delays of every contender on the same seeded streams."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.detection.contenders import CONTENDERS, LIMIT, OURS
from benchmarks.detection.environments import peer_alarms
from benchmarks.detection.peers import PEERS, stream_of
from benchmarks.detection.streams import scenarios
from benchmarks.detection.tables import print_table, share

WINDOWS = (20, 200, 20_000)
_RESAMPLES = 400


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="streams for each kind of change")
    parser.add_argument("--windows", type=int, nargs="+", choices=WINDOWS, default=WINDOWS)
    parser.add_argument("--work", type=Path, help="keep the peers' environments and answers here")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    peers = {} if options.no_peers else PEERS
    jobs = {
        (name, window, scenario.name, run): (name, _cut(name, window), scenario.name, run)
        for window in options.windows
        for scenario in scenarios(window)
        for run in range(_runs(scenario, window, options.runs))
        for name in peers
        if window in peers[name][2]
    }
    with tempfile.TemporaryDirectory() as scratch:
        work = (options.work or Path(scratch)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        answers = peer_alarms(list(dict.fromkeys(jobs.values())), work)
    for window in options.windows:
        alarms = {name: {} for name in (*CONTENDERS, *(p for p in peers if window in peers[p][2]))}
        for scenario in scenarios(window):
            for run in range(_runs(scenario, window, options.runs)):
                for name, by_scenario in alarms.items():
                    by_scenario.setdefault(scenario, []).append(
                        CONTENDERS[name](stream_of(window, scenario.name, run), window)
                        if name in CONTENDERS
                        else answers[jobs[name, window, scenario.name, run]]
                    )
        _report(window, alarms)


def _runs(scenario, window, runs):
    return max(1, runs * (2 if scenario.quiet else 1) // (3 if window == WINDOWS[-1] else 1))


def _cut(peer, window):
    """A peer that works row by row gives one answer for windows of 20 and of 200."""
    return max(window, 200) if PEERS[peer][3] else window


def delays(scenario, window, rows):
    """In windows. A run with an alarm before the change is left out; one with none is capped."""
    last = scenario.change + scenario.horizon
    rows = np.array([last if row is None else row for row in rows])
    return (rows[rows >= scenario.change] - scenario.change) // window + 1


def _report(window, alarms):
    changes = [scenario for scenario in scenarios(window) if not scenario.quiet]
    quiet = [scenario for scenario in scenarios(window) if scenario.quiet]
    waits = {name: [delays(s, window, own[s]) for s in changes] for name, own in alarms.items()}
    rng = np.random.default_rng(0)
    means = {name: _geometric_mean(own, rng) for name, own in waits.items()}
    print(f"\n## Windows of {window:,} rows\n")
    print_table(
        ["", *(f"alarms: {s.name}" for s in quiet), "mean delay (95%)", "times the limit's"],
        [
            [
                name,
                *(
                    "" if name == LIMIT else share([row is not None for row in own[s]])
                    for s in quiet
                ),
                "{:.1f} ({:.1f} to {:.1f})".format(*means[name]),
                f"{means[name][0] / means[LIMIT][0]:.2f}",
            ]
            for name, own in alarms.items()
        ],
    )
    print_table(
        ["median delay (quartiles)", *alarms],
        [
            [
                s.name,
                *(_quartiles(own[at], s.horizon // window, n == OURS) for n, own in waits.items()),
            ]
            for at, s in enumerate(changes)
        ],
    )


def _geometric_mean(waits, rng):
    """Of the kinds' median delays, with a bootstrap interval."""
    waits = [own for own in waits if len(own)]
    resampled = [np.median(rng.choice(own, (_RESAMPLES, len(own))), axis=1) for own in waits]
    low, high = np.exp(np.quantile(np.log(resampled).mean(axis=0), [0.025, 0.975]))
    return np.exp(np.mean([np.log(np.median(own)) for own in waits])), low, high


def _quartiles(waits, horizon, with_range):
    if not len(waits):
        return "always early"
    low, median, high = (
        f">{horizon}" if wait > horizon else f"{wait:.4g}"
        for wait in np.quantile(waits, [0.25, 0.5, 0.75])
    )
    return f"{median} ({low} to {high})" if with_range else median
