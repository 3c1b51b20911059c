"""Labels for a sample of the cases only.

    python -m benchmarks.labels.sampled DATA_FOLDER [--runs 200]

Rows are drawn with replacement from a population, so that its true rates are known: three simulated
ones, and two real logs. The labelled cases are every deferred one and a tenth of the others.
In the race, one class's missed rows become twice as common as promised.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import conformal_monitor as cm
from benchmarks.labels import hotel
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.core.picking import label_chances

WINDOW, REFERENCE, WINDOWS = 1_000, 2_000, 50


def populations(folder, rng):
    simulated = ("5% rare", 0.05, 3.0), ("even, abstaining", 0.5, 3.5), ("even, hedging", 0.5, 2.0)
    for name, share, gap in simulated:
        y = (rng.random(200_000) < share).astype(int)
        log_odds = gap * (rng.normal(size=len(y)) + gap * (y - 0.5)) + np.log(share / (1 - share))
        yield f"simulated, {name}", Sample.of(expit(log_odds), y)
    power = pd.read_csv(folder / "elec2_scored.csv.gz")
    yield "Electricity", Sample.of(power["p1"], power["y"])
    bookings = hotel.read(folder)
    yield (
        "hotel, stayed or not",
        Sample.of(bookings["proba_stayed"], (bookings["y"] == "stayed") * 1),
    )


def draw(population, rng, rows, weights=None):
    if weights is None:
        return population.take(rng.integers(len(population), size=rows))
    return population.take(weights.searchsorted(rng.random(rows) * weights[-1]))


def new_audit(population, rng):
    """Its promises hold almost surely, so that any alert is a false one."""
    first, second = (draw(population, rng, REFERENCE * 2) for _ in range(2))
    return cm.calibrate(first.values, first.codes, delta=0.01).audit(second.values, second.codes)


def deferred_and_a_tenth(rule, values):
    return np.where(rule.binning.membership(values).sum(axis=1) == 1, 0.1, 1.0)


def label(rule, rows, chances, rng):
    codes = np.where(rng.random(len(rows)) < chances, rows.codes, UNLABELLED)
    return rule.binning.count(rows.values, codes, chances)


def unchanged(population, rng, runs):
    errors, plain_errors, alerts, short = [], [], 0, []
    for _ in range(runs):
        audit = new_audit(population, rng)
        rule, monitor = audit.rule, cm.Monitor(audit, seed=int(rng.integers(2**31)))
        truth = population.audit(rule)
        for window in range(1, WINDOWS + 1):
            rows = draw(population, rng, WINDOW)
            counts = label(rule, rows, deferred_and_a_tenth(rule, rows.values), rng)
            verdict = monitor.update_counts(counts, window)
            plain = type(verdict.table)(rule.classes, verdict.table.counts)
            for found, table in ((errors, verdict.table), (plain_errors, plain)):
                rates = [table.rate("coverage", c) for c in rule.classes]
                found.append(np.array(rates, float) - [truth.rate("coverage", c) for c in (0, 1)])
        alerts += verdict.status != "ok"
        rows = draw(population, rng, 10 * WINDOW)
        chances = deferred_and_a_tenth(rule, rows.values)
        known = rng.random(len(rows)) < chances
        again = cm.calibrate(rows.values[known], rows.codes[known], label_chance=chances[known])
        scores = zip(population.sorted_scores, again.thresholds.values(), strict=True)
        short += [np.mean(own <= threshold) < 0.9 for own, threshold in scores]
    return {
        "deferral %": 100 * truth.rate("deferral"),
        "worst bias": 100 * np.abs(np.nanmean(errors, axis=0)).max(),
        "without weights": 100 * np.abs(np.nanmean(plain_errors, axis=0)).max(),
        "false alerts %": 100 * alerts / runs,
        "new thresholds short %": 100 * np.mean(short),
    }


def race(population, rng, runs):
    delays, shares = {}, []
    for _ in range(runs):
        audit = new_audit(population, rng)
        rule, rare = audit.rule, int(np.bincount(population.codes).argmin())
        own = population.codes == rare
        missed = own & ~rule.binning.membership(population.values)[:, rare]
        rate = missed.sum() / own.sum()
        weights = np.where(missed, 0.2 / rate, np.where(own, 0.8 / (1 - rate), 1)).cumsum()
        deferral = audit.rate("deferral")
        share = deferral + 0.1 * (1 - deferral)
        shares.append(share)
        designs = {
            "picked": lambda values, r=rule, s=share: _picked(r, values, s, all_deferred=True),
            "picked freely": lambda values, r=rule, s=share: _picked(
                r, values, s, all_deferred=False
            ),
            "random": lambda values, s=share: np.full(len(values), s),
            "deferred and a tenth": lambda values, r=rule: deferred_and_a_tenth(r, values),
        }
        for name, design in designs.items():
            monitor = cm.Monitor(audit)
            for window in range(1, 201):
                rows = draw(population, rng, WINDOW, weights)
                counts = label(rule, rows, design(rows.values), rng)
                if name == "random":  # an even sample needs no weights
                    counts = type(counts)(counts.cells, counts.views)
                if monitor.update_counts(counts, window).status == "breach":
                    break
            delays.setdefault(name, []).append(window)
    means = {name: np.mean(own) for name, own in delays.items()}
    return {"labelled %": 100 * np.mean(shares)} | means


def _picked(rule, values, share, all_deferred):
    deferred = (rule.binning.membership(values).sum(axis=1) != 1).mean()
    return label_chances(rule, values, max(share, deferred + 0.01), all_deferred)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=int, default=200)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    found = dict(populations(arguments.data, rng))
    for title, measure, runs in (
        (f"Nothing changes in {WINDOWS} windows; bias is of coverage, in points", unchanged, 1),
        ("Mean windows to a breach", race, 0.6),
    ):
        rows = {n: measure(own, rng, round(runs * arguments.runs)) for n, own in found.items()}
        print(f"{title}\n{pd.DataFrame(rows).T.round(2).to_string()}\n")


if __name__ == "__main__":
    main()
