"""Logs of whole days in which nothing drifts. Peers import this too, so it needs only pandas."""

import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

REFERENCE_DAYS, AUDITED_DAYS, CLEAN_DAYS, HARMED_DAYS = 28, 100, 20, 30


@cache
def real_days(name, folder):
    """Each day's probabilities of class 1, and its labels."""
    if name == "hotel":
        rows = pd.read_csv(Path(folder) / "hotel_scored.csv.gz")
        rows = rows[rows["time"] < "2017-03-01"]  # later bookings are cut off by the source's end
        p, y, day = rows["proba_stayed"], rows["y"] == "stayed", rows["time"]
    else:
        rows = pd.read_csv(Path(folder) / "elec2_scored.csv.gz")
        rows = rows[rows["row"] >= -(-rows["row"].min() // 48) * 48]
        p, y, day = rows["p1"], rows["y"], rows["row"] // 48
    frame = pd.DataFrame({"p": p, "y": y.astype(int)})
    return [(part["p"].to_numpy(), part["y"].to_numpy()) for _, part in frame.groupby(day)]


def harmed(p, y, fall):
    """Class 1's rows get a logit that is lower by ``fall``."""
    odds = np.exp(-fall * y)
    return p * odds / (p * odds + 1 - p), y


@dataclass(frozen=True)
class _Course:
    change: int
    horizon: int
    strength: float = 1.0


class ShuffledDays:
    """A real log's days in random order, in the shape of the race's streams."""

    def __init__(self, name, folder, run, fall=0):
        days = real_days(name, folder)
        order = np.random.default_rng([zlib.crc32(name.encode()), run]).permutation(len(days))
        count = REFERENCE_DAYS + (CLEAN_DAYS + HARMED_DAYS if fall else AUDITED_DAYS)
        first_harmed = REFERENCE_DAYS + CLEAN_DAYS
        self.days = [
            harmed(*days[at], fall) if fall and place >= first_harmed else days[at]
            for place, at in enumerate(order[:count])
        ]
        self.run = run
        self.p, self.y = map(np.concatenate, zip(*self.days, strict=True))
        self.scores = np.where(self.y, 1 - self.p, self.p)
        self.day = np.repeat(np.arange(count), [len(y) for _, y in self.days])
        self._starts = np.searchsorted(self.day, np.arange(count + 1))
        self.start = int(self._starts[REFERENCE_DAYS])
        self.first_counted = int(self._starts[first_harmed]) - self.start if fall else 0
        self.scenario = _Course(self.first_counted, len(self.y) - self.start - self.first_counted)

    @cached_property
    def missed(self):
        scores, y = self.scores[: self.start // 2], self.y[: self.start // 2]
        limits = np.array([np.quantile(scores[y == c], 0.9, method="higher") for c in (0, 1)])
        return self.scores > limits[self.y]

    def windows(self, size=None, first_row=0):
        """Each audited day's first row, counted from the first audited one, and its slice."""
        starts = self._starts[REFERENCE_DAYS:].tolist()
        for first, end in pairwise(starts):
            if first - self.start >= first_row:
                yield first - self.start, slice(first, end)

    def audited_day(self, row):
        """The day of an audited row, counted from 1."""
        return int(self.day[self.start + row]) - REFERENCE_DAYS + 1
