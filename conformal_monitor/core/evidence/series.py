"""The figures of the latest windows, which is all that a window-level test remembers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.runs import TINY, WEEK, Known, Mean, Runs, Scan
from conformal_monitor.core.evidence.wealth import decode, encode, stake
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Floats, Ints
from conformal_monitor.core.unit import MOST_INHERITED, Reference

KEPT = 192

_FEWEST_KEPT, _MOST_READINGS = 56, 30_000  # fewer windows are kept of very many classes
_LARGEST_WINDOW = 3  # times the mean: a burst of rows is often one customer
_MOST_CASES = 4e9  # whose root fits half precision


class Reading(NamedTuple):
    """One window, reduced: each figure's mean, and the independent cases that it is worth."""

    means: Floats
    cases: Floats


@dataclass(frozen=True)
class Scale:
    """The law of one case, for each figure.

    A ``counted`` figure is like the rate of a rare event: at a mean of m its variance is
    ``variance`` x m, and its third cumulant ``skew`` x ``variance``^2 x m.
    """

    variance: Floats
    skew: Floats
    counted: Bools

    @classmethod
    def of_rates(cls, rates: Floats) -> Self:
        return cls(np.maximum(1 - rates, 0.01), np.ones(len(rates)), np.ones(len(rates), bool))


class Series:
    """The latest ``kept`` readings, newest first. Older ones live on in the level alone."""

    def __init__(self, scale: Scale, per_day: float, kept: int = KEPT) -> None:
        self.scale, self._per_day, figures = scale, per_day, len(scale.variance)
        self._kept = int(np.clip(_MOST_READINGS // max(figures, 1), _FEWEST_KEPT, kept))
        # Half precision, in memory too, so that a stored state resumes bit for bit.
        self._readings = np.zeros((2, 0, figures), dtype=np.float16)  # means, roots of cases
        self.windows = np.zeros(0, dtype=np.int64)  # their numbers; 0 for the reference's groups
        self.ages = np.zeros(figures, dtype=np.int64)  # the windows that may be part of a run
        self._level = np.zeros((4, figures))  # sums of w, wx, ww and ww / cases
        self._known = np.zeros((3, figures))

    @classmethod
    def after(cls, reference: Reference, scale: Scale, read: Callable[[Counts], Reading]) -> Self:
        """A series that starts from what the reference shows."""
        series = cls(scale, reference.per_day)
        grouped = series if reference.is_like_windows else cls(scale, 1)
        for counts in reference.groups:
            grouped.add(read(counts), 0)
        if grouped is not series and len(reference.groups) > 1 and len(series.ages):
            runs = grouped.runs()
            if reference.groups_are_longer:
                series._known[2] = runs.between + TINY
            else:
                series._known[:2] = runs.between, np.minimum(runs.freedom, WEEK)
        if grouped is not series and reference.level is not None:
            series._add_to_level(read(reference.level), reference.worth)
        return series

    def add(self, reading: Reading, window: int) -> None:
        row = np.array([reading.means, np.sqrt(np.minimum(reading.cases, _MOST_CASES))], np.float16)
        self._readings = np.concatenate([row[:, None], self._readings], axis=1)
        self.windows = np.append(window, self.windows)
        self.ages = self.ages + (window > 0)
        if len(self.windows) > self._kept:
            means, roots = self._readings[:, -1].astype(float)
            self._add_to_level(Reading(means, roots**2), 1)
            self._readings, self.windows = self._readings[:, :-1], self.windows[:-1]

    def runs(self, limits: Floats | None = None, lengths: Ints | None = None) -> Runs:
        """Each figure's latest windows against those before, or else against its limit.

        ``lengths`` fixes the runs.
        """
        means, roots = np.concatenate([self._readings, np.zeros((2, 1, len(self.ages)))], axis=1)
        cases = np.minimum(roots**2, _LARGEST_WINDOW * self.usual_cases())
        w, wx, ww, ww_by_cases = self._level
        older = Mean(wx / (w + TINY), ww_by_cases / (w + TINY) ** 2, ww / (w + TINY) ** 2)
        usual = self._usual(means, cases, older) if limits is None else limits
        unit = np.sqrt(self.scale.variance * np.where(self.scale.counted, usual, 1)) + TINY
        scan = Scan(
            (means - usual) / unit,
            cases,
            older._replace(value=(older.value - usual) / unit) if limits is None else None,
            np.divide(unit, usual, out=np.zeros_like(unit), where=self.scale.counted),
            self.scale.skew,
            Known(*self._known),
            self._per_day,
        )
        runs = scan.likeliest(self.ages) if lengths is None else scan.test(lengths)
        return runs._replace(mean=usual + unit * runs.mean, level=usual + unit * runs.level)

    def since_onset(self, figure: int, length: int, level: float) -> int:
        """How many of a run's windows follow the likeliest start of its move away from ``level``.

        The run itself may begin earlier, since its test gives no one window much weight.
        """
        means, roots = self._readings[:, : max(length, 1), figure].astype(float)
        weights = np.minimum(roots**2, self.usual_cases()[figure])
        moves = np.cumsum(weights * (means - level))
        return 1 + int(np.argmax(np.sign(moves[-1]) * moves / np.sqrt(weights.cumsum() + TINY)))

    def onset(self, length: int) -> int:
        return int(self.windows[:length].min())

    def sums(self, figure: int, length: int) -> tuple[float, float]:
        """A figure's sum over the cases of a run, and their number."""
        means, roots = self._readings[:, :length, figure].astype(float)
        return float(means @ roots**2), float(roots @ roots)

    def usual_cases(self) -> Floats:
        roots = self._readings[1].astype(float)
        return np.asarray((roots**2).sum(axis=0) / np.maximum((roots > 0).sum(axis=0), 1))

    def forget_before(self, onset: int) -> None:
        """Keep nothing of the earlier windows but how much they varied."""
        self.learn_from(self)
        kept = self.windows >= onset
        self._readings, self.windows = self._readings[:, kept], self.windows[kept]
        self._level, self.ages = np.zeros_like(self._level), np.zeros_like(self.ages)

    def learn_from(self, other: "Series", pairs: Ints | None = None) -> None:
        """Take over how much another's windows varied, apart from its latest change.

        ``pairs`` holds positions of figures here, then of the same ones there; by default all.
        """
        here, there = np.tile(np.arange(len(self.ages)), (2, 1)) if pairs is None else pairs
        runs = other.runs()
        known = np.array([runs.between, np.minimum(runs.freedom, MOST_INHERITED), other._known[2]])
        better = known[1, there] > self._known[1, here]
        self._known[:2, here[better]] = known[:2, there[better]]
        self._known[2, here] = np.maximum(self._known[2, here], known[2, there])

    def continue_from(self, other: "Series", pairs: Ints) -> None:
        """Take over all that another series knows of some figures."""
        here, there = pairs
        if not len(here):
            return
        rows = max(len(self.windows), len(other.windows))
        own, old = (
            np.pad(series._readings, ((0, 0), (0, rows - len(series.windows)), (0, 0)))
            for series in (self, other)
        )
        own[..., here] = old[..., there]
        self._readings, self.windows = own, np.pad(other.windows, (0, rows - len(other.windows)))
        for name in ("ages", "_level", "_known"):
            getattr(self, name)[..., here] = getattr(other, name)[..., there]

    def state(self) -> Json:
        return {
            "readings": encode(self._readings.transpose(0, 2, 1), "<f2"),
            "windows": encode(np.diff(self.windows, prepend=0)),
            "ages": encode(self.ages),
            "known": encode(np.vstack([self._level, self._known]), "<f8"),
        }

    def restore(self, state: Json) -> None:
        self.windows, self.ages = decode(state["windows"]).cumsum(), decode(state["ages"])
        shape = 2, len(self.scale.variance), len(self.windows)
        readings = decode(state["readings"], "<f2").reshape(shape)
        self._readings = np.ascontiguousarray(readings.transpose(0, 2, 1))
        known = decode(state["known"], "<f8").reshape(7, shape[1])
        self._level, self._known = known[:4], known[4:]

    def _add_to_level(self, reading: Reading, windows: float) -> None:
        """Rows that are worth so many windows, and say nothing of how windows vary."""
        cases = reading.cases / windows
        weight = cases / (1 + cases / 100)
        sums = weight, weight * reading.means, weight**2, weight**2 / (cases + TINY)
        self._level = self._level + windows * np.array(sums)

    def _usual(self, means: Floats, cases: Floats, older: Mean) -> Floats:
        """The mean over all cases, kept off zero by half an event."""
        older_cases = (older.noise > 0) / (older.noise + TINY)
        total = (means * cases).sum(axis=0) + older_cases * older.value
        half = 0.5 * self.scale.variance * self.scale.counted
        return np.asarray((total + half) / (cases.sum(axis=0) + older_cases + 1))


class Change(NamedTuple):
    """A figure's mean since ``onset``, its level before, and the spread of a window's luck."""

    figure: int
    onset: int
    mean: float
    level: float
    spread: float


class ChangeTest:
    """Each look spends its stake of the level, divided among the figures' rises and falls.

    A test fires when its p-value is below its part, which is written as wealth: stake over p.
    """

    def __init__(self, series: Series, weights: Floats) -> None:
        self.series, self._weights = series, weights
        self.head_start = np.zeros(len(series.ages), dtype=np.int64)  # looks under earlier rules
        self.log_wealth = -1e30
        self._leader: Change | None = None

    def update(self, reading: Reading, window: int, step: int, share: float = 1) -> None:
        self.series.add(reading, window)
        runs = self.series.runs()
        weights = np.where(runs.mean > runs.level, self._weights[0], self._weights[1])
        wealth = share * weights * stake(step + self.head_start) / runs.chance * (runs.chance < 1)
        at = int(wealth.argmax())
        self.log_wealth = float(np.log(wealth[at] + TINY))
        level = float(runs.level[at])
        length = self.series.since_onset(at, int(runs.length[at]), level)
        total, cases = self.series.sums(at, length)
        spread = float(np.sqrt(runs.between[at]))
        self._leader = Change(at, self.series.onset(length), total / (cases + TINY), level, spread)

    @property
    def leader(self) -> Change:
        assert self._leader is not None, "only a test that has just been updated can fire"
        return self._leader

    def state(self) -> Json:
        own = {"log_wealth": self.log_wealth, "head_start": encode(self.head_start)}
        return self.series.state() | own | {"leader": self._leader and list(self._leader)}

    def restore(self, state: Json) -> None:
        self.series.restore(state)
        self.log_wealth, self.head_start = state["log_wealth"], decode(state["head_start"])
        self._leader = state["leader"] and Change(*state["leader"])
