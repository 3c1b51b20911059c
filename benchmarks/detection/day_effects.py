"""False alerts, short rules and envelopes when each day has luck of its own."""

import argparse
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit, logit, ndtr

from benchmarks.detection.days import (
    AUDITED_DAYS,
    REFERENCE_DAYS,
    ShuffledDays,
    real_days,
)
from benchmarks.detection.tables import print_table
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.settings.combined import Settings

_SHARES = np.array([0.7, 0.3])
_HEADLINE = ("coverage:0", "coverage:1", "deferral", "wrong_singleton")
_CALIBRATIONS_A_RUN = 5


def registered(p, y, day, settings):
    """The audit that ``register`` makes of a reference, with times if ``day`` is given."""
    sample = Sample.of(p, y, (0, 1), groups=day, span=timedelta(days=1))
    first, second = split_rows(sample.codes, settings.audit_share, settings.seed)
    return sample.take(second).audit(sample.take(first).calibrate(settings.requests((0, 1))))


@dataclass(frozen=True)
class Real:
    name: str
    folder: str
    fall: float = 0

    def reference(self, run):
        stream = ShuffledDays(self.name, self.folder, run)
        return stream.p[: stream.start], stream.y[: stream.start], stream.day[: stream.start]

    def windows(self, run, rule):
        days = ShuffledDays(self.name, self.folder, run, self.fall).days[REFERENCE_DAYS:]
        return (rule.binning.count(np.column_stack([1 - p, p]), y) for p, y in days)

    def coverage(self, rule):
        p, y = map(np.concatenate, zip(*real_days(self.name, self.folder), strict=True))
        member = rule.binning.membership(np.column_stack([1 - p, p]))
        return np.array([member[y == c, c].mean() for c in (0, 1)])


@dataclass(frozen=True)
class Simulated:
    """A logit is -1 or 1 by class, plus a row's standard normal, plus the day's luck by class."""

    effect: float
    rows: int
    correlation: float = 0
    weekend: float = 0

    @property
    def name(self):
        extras = [f", correlation {self.correlation}"] * bool(self.correlation)
        extras += [f", weekends {self.weekend} higher"] * bool(self.weekend)
        return f"day effect {self.effect}, {self.rows:,} rows{''.join(extras)}"

    def reference(self, run):
        rng = np.random.default_rng([run, 1])
        # Beyond this many rows a day, a reference is worth no more unless days are all alike.
        day = np.repeat(np.arange(REFERENCE_DAYS), min(self.rows, 2_000))
        y = (rng.random(len(day)) < _SHARES[1]).astype(int)
        return expit(rng.normal(size=len(y)) + self._centres(run)[day, y]), y, day

    def windows(self, run, rule):
        rng, binning = np.random.default_rng([run, 2]), rule.binning
        cuts = logit(np.clip([0, *binning.cuts, 1], 0, 1))
        codes, views = np.divmod(np.arange(2 * binning.n_views), binning.n_views)
        for centres in self._centres(run)[REFERENCE_DAYS:]:
            law = np.diff(ndtr(cuts - centres[:, None])) * _SHARES[:, None]
            yield binning.tally(codes, views, rng.multinomial(self.rows, law.ravel()))

    def coverage(self, rule):
        margins = logit(list(rule.thresholds.values())) + 1
        spread, weekend = np.hypot(1, self.effect), self.weekend * np.array([-1, 1])
        return (5 * ndtr(margins / spread) + 2 * ndtr((margins + weekend) / spread)) / 7

    def _centres(self, run):
        rng, count = np.random.default_rng([run, 0]), REFERENCE_DAYS + AUDITED_DAYS
        fresh = np.sqrt(1 - self.correlation**2) * rng.normal(size=(count + 20, 2))
        luck = self.effect * lfilter([1], [1, -self.correlation], fresh, axis=0)[20:]
        is_weekend = (np.arange(count) + run) % 7 >= 5
        return luck + self.weekend * is_weekend[:, None] + [-1, 1]


def verdicts(log, run, timed=True, unit="auto"):
    """Up to the first alert."""
    p, y, day = log.reference(run)
    settings = Settings(every="1d", unit=unit)
    audit = registered(p, y, day if timed and unit != "row" else None, settings)
    monitor = settings.monitor(audit)
    for number, counts in enumerate(log.windows(run, audit.rule), 1):
        yield (verdict := monitor.update_counts(counts, number))
        if verdict.status != "ok":
            return


def quiet(log, runs, timed, unit="auto"):
    """Runs with any alert, and the share of headline figures outside their envelopes."""
    alerts, outside = 0, []
    for run in range(runs):
        seen = list(verdicts(log, run, timed, unit))
        alerts += seen[-1].status != "ok"
        for verdict in seen[run % 4 :: 4]:
            found = verdict.audit.compare(
                verdict.table, _HEADLINE, variation=verdict.unit.variation
            )
            outside += [not each.inside for each in found if each.total]
    return [f"{alerts}/{runs}", f"{np.mean(outside):.1%}"]


def short_rules(log, runs, timed=True):
    references = map(log.reference, range(runs))
    rules = (registered(p, y, day if timed else None, Settings()).rule for p, y, day in references)
    coverage = np.array([log.coverage(rule) for rule in rules])
    return [
        ", ".join(f"{share:.1%}" for share in (coverage < 0.9).mean(axis=0)),
        ", ".join(f"{median:.3f}" for median in np.median(coverage, axis=0)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="with hotel_scored.csv.gz and elec2_scored.csv.gz")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--only", default="", help="logs whose name has this text")
    options = parser.parse_args()
    real = [Real(name, options.folder) for name in ("hotel", "Electricity")]
    logs = [
        *real,
        *(Simulated(*each) for each in ((0, 500), (0.1, 500), (0.1, 50_000), (0.4, 5_000))),
        Simulated(0.1, 5_000, weekend=0.5),
        *(Simulated(*each, correlation=0.5) for each in ((0.1, 500), (0.3, 50_000))),
    ]
    header = ["log", "alerts", "outside", "alerts, no times", "outside, no times"]
    print_table(
        [*header, "short rules by class", "median coverage"],
        (
            [
                log.name,
                *quiet(log, options.runs, True),
                *quiet(log, options.runs, False),
                *short_rules(log, options.runs * _CALIBRATIONS_A_RUN),
            ]
            for log in logs
            if options.only in log.name
        ),
    )
    real = [log for log in real if options.only in log.name]
    print_table(
        ["with unit = row", "alerts", "outside", "short rules by class", "median coverage"],
        (
            [log.name, *quiet(log, options.runs, False, "row"), *short_rules(log, 200, False)]
            for log in real
        ),
    )


if __name__ == "__main__":
    main()
