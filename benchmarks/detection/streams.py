"""Seeded streams for the race. Peers import this in their own environments: NumPy only."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# A law for the probability of class 1 is a mixture of Betas: ((weight, a, b), ...).
BEFORE = (((1, 2, 7),), ((1, 4, 3),))


def beta(a, b):
    return ((1, a, b),)


def tainted(law, weight, other):
    return (*((w * (1 - weight), a, b) for w, a, b in law), (weight, *other[0][1:]))


@dataclass(frozen=True)
class Scenario:
    """Lengths are in rows. ``strength`` is the share of rows that follow the new laws."""

    name: str
    class_0: tuple = BEFORE[0]
    class_1: tuple = BEFORE[1]
    share: float = 0.3
    share_after: float | None = None
    reference: int = 2_000
    change: int = 4_000
    horizon: int = 10_000
    ramp: int = 1
    levels: int | None = None
    strength: float = 1.0

    @property
    def quiet(self):
        return (self.class_0, self.class_1) == BEFORE

    def progress(self, rows):
        """The share of each row's law that is the new one; rows count from the first window."""
        return self.strength * np.clip((rows - self.change + 1) / self.ramp, 0, 1)


REFERENCE_CHANGES = (
    Scenario("class 1 shifts a little", class_1=beta(3.5, 3.2)),
    Scenario("class 1 shifts far", class_1=beta(3, 3.5)),
    Scenario("class 0 shifts", class_0=beta(2.3, 6.5)),
    Scenario("both narrow", beta(3, 9), beta(6, 5)),
)
CHANGES = (
    *REFERENCE_CHANGES,
    Scenario("class 1 spreads", class_1=beta(2.4, 1.8)),
    Scenario("tail only", class_1=tainted(BEFORE[1], 0.04, beta(1, 12))),
    Scenario(
        "flipped labels", tainted(BEFORE[0], 0.013, BEFORE[1]), tainted(BEFORE[1], 0.067, BEFORE[0])
    ),
    Scenario("2% class shifts", class_1=beta(2.5, 4), share=0.02, reference=5_000),
    Scenario("slow ramp", class_1=beta(3, 3.5), ramp=8_000),
    Scenario("late change", class_0=beta(2.3, 6.5), change=40_000),
    Scenario("tied scores", class_1=beta(3.3, 3.3), levels=5),
    Scenario("model improves", beta(1.8, 7.4), beta(4.4, 2.8)),
)
QUIET = (
    Scenario("nothing changes", horizon=16_000),
    Scenario("class mix changes", share_after=0.15, horizon=16_000),
)


def scenarios(window):
    """Windows of 20 and 200 cut the same streams. Those of 20,000 get a tenth of the change."""
    if window < 20_000:
        return (*QUIET, *CHANGES)
    return tuple(
        replace(s, reference=200_000, change=60_000, horizon=240_000, strength=0.1)
        for s in (*QUIET, *REFERENCE_CHANGES)
    )


class Stream:
    """Reference rows, of which the first half calibrates, followed by the monitored rows."""

    def __init__(self, scenario, run):
        self.scenario, self.run = scenario, run
        rng = np.random.default_rng([zlib.crc32(scenario.name.encode()), run])
        rows = np.arange(-scenario.reference, scenario.change + scenario.horizon)
        after = scenario.share_after or scenario.share
        y = rng.random(len(rows)) < np.where(rows < scenario.change, scenario.share, after)
        changed = rng.random(len(rows)) < scenario.progress(rows)
        p = np.empty(len(rows))
        for position, law in enumerate((*BEFORE, scenario.class_0, scenario.class_1)):
            chosen = y + 2 * changed == position
            weights, a, b = np.array(law, dtype=float).T
            part = rng.choice(len(law), chosen.sum(), p=weights)
            p[chosen] = rng.beta(a[part], b[part])
        if scenario.levels:
            p = (np.floor(p * scenario.levels) + 0.5) / scenario.levels
        self.p, self.y = p, y.astype(int)
        self.start = scenario.reference
        self.scores = np.where(y, 1 - p, p)
        # Peers without a memory of alarms are forgiven those that come before the change.
        self.first_counted = 0 if scenario.quiet else scenario.change

    @cached_property
    def missed(self):
        """Whether each row's score is above its class's 90% calibration quantile."""
        scores, y = self.scores[: self.start // 2], self.y[: self.start // 2]
        limits = np.array([np.quantile(scores[y == c], 0.9, method="higher") for c in (0, 1)])
        return self.scores > limits[self.y]

    def windows(self, size, first_row=0):
        """Each window's first row, counted from the first monitored one, and its slice."""
        for row in range(first_row, len(self.p) - self.start, size):
            yield row, slice(self.start + row, self.start + row + size)
