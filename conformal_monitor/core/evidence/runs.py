"""Does the latest run of windows stand out from how windows vary?

A figure is the mean of some quantity over a window's cases. It is modelled as a level, plus the
window's own luck, which may resemble that of the window before, plus sampling noise. The p-values
are approximate: Student's law, with guards against outliers, skew and what has not been seen yet.

Arrays are window x figure, newest first, in standard deviations of one case.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from conformal_monitor.core.evidence.ranks import chance_of_losing_so_few, pairs_lost
from conformal_monitor.core.inputs import Bools, Floats, Ints

TINY = 1e-30
WEEK = 7

_ASSUMED_SPREAD = 0.35  # of windows, until a cycle of them has been seen
_ASSUMED_DAILY_SPREAD = 0.2  # of days, which shorter windows take long to show
_LEAST_SPREAD = 0.002  # covers the rounding of stored figures
# How much a window's luck may resemble the last one's, and the weight of each value beforehand.
# Luck is never taken to be independent. A still slower wander is drift, unless within a day.
_CORRELATIONS = {0.2: 0.45, 0.5: 0.5, 0.7: 0.05}
_CORRELATIONS_WITHIN_A_DAY = {0.85: 0.25, 0.95: 0.25}
_PLAIN_UP_TO = (3.0, 2.0)  # standard deviations, for pure sampling noise and for pure luck
_LUCK_IS_PLAIN = (0.15, 0.5)  # its share of a window's variance: from "may be none" to "surely"
_STEADY_FREEDOM = 20  # windows' worth of trust in sampling noise, while nothing else shows
_LEAST_CHANCE = 0.02  # that one window is granted against a limit, once luck is plain
_WORTH_TESTING = 2.5  # standard errors
_RUNS_TRIED, _RUNS_TRIED_ON_A_LIMIT = 2, 4  # runs of all lengths are tried, but they overlap


class Runs(NamedTuple):
    """For each figure, the run of latest windows that stands out most.

    ``chance`` is its one-sided p-value. ``between`` is the variance of the windows' own luck, as
    a share of one case's, and ``freedom`` the windows' worth of evidence for that.
    """

    length: Ints
    mean: Floats
    level: Floats
    chance: Floats
    between: Floats
    freedom: Floats


class Mean(NamedTuple):
    """A mean of windows. Its variance is ``noise`` plus ``luck`` times the variance between."""

    value: Floats
    noise: Floats
    luck: Floats


class Known(NamedTuple):
    """What other windows showed: the variance between them, its worth, and that between days."""

    between: Floats
    freedom: Floats
    daily: Floats


class _Sums(NamedTuple):
    """Over some windows, with weights w, figures x and sampling variances v."""

    windows: Floats
    w: Floats
    wx: Floats
    wxx: Floats
    ww: Floats
    wv: Floats
    wwv: Floats

    @property
    def mean(self) -> Mean:
        w = self.w + TINY
        return Mean(self.wx / w, self.wwv / w**2, self.ww / w**2)

    def excess(self, steepness: Floats, least: float) -> tuple[Floats, Floats]:
        """The squares beyond sampling noise, and how many each unit of luck would add.

        Commoner events vary more. Rarer ones count as if at ``least`` of the usual rate.
        """
        w = self.w + TINY
        busier = np.maximum(1 + steepness * self.wx / w, least)
        noise = (self.wv - self.wwv / w) * busier
        return self.wxx - self.wx**2 / w - noise, (self.w - self.ww / w) * busier


@dataclass(frozen=True, eq=False)
class Scan:
    """Every split of the windows into a latest run and the rest.

    Attributes
    ----------
    x, cases
        The figures and their cases. The last row is empty, so that a run may hold all windows.
    older
        The level of windows that are not in ``x``. With None, runs are held against a limit of 0.
    steepness
        For a figure that counts rare events, one over its distance from none; 0 for others.
    skew
        The skew of one case, over ``steepness``.
    per_day
        So many windows in a row may share their luck.
    """

    x: Floats
    cases: Floats
    older: Mean | None
    steepness: Floats
    skew: Floats
    known: Known
    per_day: float

    def likeliest(self, longest: Ints) -> Runs:
        """Test the run that stands out most, by a quick and bolder form of the test."""
        run, level = self._sums[0], self._level
        mean, spread = run.mean, self._between[0] + self._unseen
        variance = mean.noise + level.noise + (mean.luck + level.luck) * spread
        error = np.sqrt(variance + TINY)
        gaps = (mean.value - level.value) / error
        root = np.sqrt(np.maximum(run.windows, 1))
        scores = root * _softened((gaps if self.older is None else abs(gaps)) / root, 2)
        allowed = (self._lengths <= longest) & (run.windows > 0) & (level.noise < 1e6)
        scores = np.where(allowed, scores, -np.inf)
        lengths = scores.argmax(axis=0)
        if scores.max() > _WORTH_TESTING:
            return self.test(lengths, sought=True)
        at = lengths, np.arange(len(lengths))
        between, freedom = _pick(self._between, at)
        return Runs(
            lengths, mean.value[at], level.value[at], np.ones(len(lengths)), between, freedom
        )

    def test(self, lengths: Ints, *, sought: bool = False) -> Runs:
        """``sought`` runs are those that stood out most, and the others were given."""
        at = lengths, np.arange(len(lengths))
        run, rest = (_Sums(*_pick(sums, at)) for sums in self._sums)
        level, (between, freedom) = Mean(*_pick(self._level, at)), _pick(self._between, at)
        inside = self._lengths < lengths
        noise = (run.wv + rest.wv + TINY) / (run.w + rest.w + TINY)
        share = between / (between + noise)
        caution, tries = self._caution(share), _RUNS_TRIED if sought else 1
        if sought and self.older is None:
            # No ranks check a test against a limit, and rates alone may hide how windows differ.
            caution, tries = np.ones_like(caution), _RUNS_TRIED_ON_A_LIMIT

        mean, hidden = run.mean, self._unseen + self._unseen_daily
        luck = mean.luck + level.luck
        belief, growth, alike = self._correlated(run, rest, inside, 1 - share, freedom)
        seen = (mean.noise + level.noise + luck * between) * growth + TINY
        assumed = luck * self._unseen + np.minimum(luck * self.per_day, 1.5) * self._unseen_daily
        error = np.sqrt(seen + assumed)

        lucky = (between + hidden) / (between + hidden + noise)
        spread = np.sqrt(between + hidden + self._noise)
        moves = _softened((self.x - level.value) / spread, np.interp(lucky, (0, 1), _PLAIN_UP_TO))
        gap = (inside * self._weights * spread * moves).sum(axis=0) / (run.w + TINY)
        rose = mean.value > level.value
        skew = self.steepness * error * (self.skew * (1 - share) + 2 * share)
        unskewed = _unskewed(np.maximum(mean.value - level.value, 0) / error, skew)
        z = np.where(rose, np.minimum(gap / error, unskewed), -gap / error)

        # Windows that resemble their neighbours show their variance less well.
        worth = np.maximum(freedom / np.maximum(1 + caution, alike), 1)
        worth += _STEADY_FREEDOM * (1 - caution) * (freedom > WEEK)
        tails = stdtr(np.minimum(worth * (1 + assumed / seen) ** 2, 1e4), -z)
        if self.older is None:
            least = np.where(rose, _LEAST_CHANCE**run.windows, 1)
        else:
            ordered = np.where(rose, 1, -1) * self.x * np.sqrt(self._weights)
            lost = pairs_lost(ordered, self.cases > 0, inside)
            least = chance_of_losing_so_few(lost, run.windows, rest.windows)
        # Luck has tails of any weight, so the model is then believed no further than the ranks.
        chance = np.maximum((belief * tails).sum(axis=0), least ** (1 / (caution + 1e-9)))
        chance = np.where(run.windows > 0, np.clip(tries * chance, 1e-300, 1), 1)
        return Runs(lengths, mean.value, level.value, chance, between, freedom)

    @cached_property
    def _lengths(self) -> Ints:
        return np.arange(len(self.x))[:, None]

    @cached_property
    def _noise(self) -> Floats:
        return np.asarray(_LEAST_SPREAD**2 + 1 / np.maximum(self.cases, 1e-6))

    @cached_property
    def _weights(self) -> Floats:
        """By a rough variance from neighbours' differences, which one change hardly touches."""
        first, second = self.cases[1:], self.cases[:-1]
        pairs = first * second / (first + second + TINY)
        excess = (pairs * np.diff(self.x, axis=0) ** 2).sum(axis=0) - (pairs > 0).sum(axis=0)
        between = np.maximum(excess / (2 * pairs.sum(axis=0) + TINY), 0)
        return np.asarray((self.cases > 0) / (self._noise + between))

    @cached_property
    def _sums(self) -> tuple[_Sums, _Sums]:
        """Row k is for a run of the latest k windows, and for the rest."""
        x, w, v = self.x, self._weights, self._noise
        terms = np.array([self.cases > 0, w, w * x, w * x * x, w * w, w * v, w * w * v])
        rest = terms[:, ::-1].cumsum(axis=1)[:, ::-1]
        return _Sums(*(terms.cumsum(axis=1) - terms)), _Sums(*rest)

    @cached_property
    def _between(self) -> tuple[Floats, Floats]:
        """By the method of moments, around the run's own mean and that of the rest."""
        run, rest = self._sums
        # A rate that is well below its limit would vary more at the limit.
        scale = self.steepness, 0.2 if self.older is None else 1.0
        excess, slope = np.add(run.excess(*scale), rest.excess(*scale))
        freedom = np.maximum(run.windows - 1, 0) + np.maximum(rest.windows - 1, 0)
        total = freedom * excess / np.maximum(slope, 1e-9) + self.known.between * self.known.freedom
        freedom = freedom + self.known.freedom
        return np.maximum(total / np.maximum(freedom, 1), 0), freedom

    @cached_property
    def _unseen(self) -> Floats:
        """The first few windows may all be weekdays, or all be night."""
        seen = (self._sums[1].windows[0] + self.known.freedom) * np.clip(1 / self.per_day, 1, 2)
        cycle = np.clip(self.per_day, WEEK, 24)
        return np.asarray(_ASSUMED_SPREAD**2 * np.exp(-((seen / cycle) ** 2)))

    @cached_property
    def _unseen_daily(self) -> Floats:
        assumed = np.where(self.known.daily > 0, self.known.daily, _ASSUMED_DAILY_SPREAD**2)
        weeks = self._sums[1].windows[0] / self.per_day / WEEK
        return np.asarray((self.per_day > 1) * assumed * np.exp(-(weeks**2)))

    @cached_property
    def _level(self) -> Mean:
        """What each run is held against: the rest and the older windows, or the limit."""
        if self.older is None:
            return Mean(*np.zeros((3, *self.x.shape)))
        older, recent = self.older, self._sums[1].mean
        spread = self._between[0] + self._unseen
        first, second = ((m.luck > 0) / (m.noise + m.luck * spread + TINY) for m in (older, recent))
        share = first / (first + second + TINY)
        noise = share**2 * older.noise + (1 - share) ** 2 * recent.noise
        return Mean(
            share * older.value + (1 - share) * recent.value,
            np.where(first + second > 0, noise, 1e9),
            share**2 * older.luck + (1 - share) ** 2 * recent.luck,
        )

    def _caution(self, shares: Floats) -> Floats:
        """From 0 while windows differ by sampling noise alone, to 1 once their luck is plain."""
        present = self.cases.any(axis=0)
        plain = present & (self.steepness == 0)  # counts of rare events show it less surely
        telling = plain if plain.any() else present
        overall = (shares * telling).sum() / max(telling.sum(), 1)
        return np.asarray(np.interp(np.maximum(overall, shares - 0.4), _LUCK_IS_PLAIN, (0, 1)))

    def _correlated(
        self, run: _Sums, rest: _Sums, inside: Bools, noisy: Floats, freedom: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For each correlation of luck: how likely it is (by REML), its factor on the variance of
        a gap, and how many windows in a row are then worth one.
        """
        choices = _CORRELATIONS | (_CORRELATIONS_WITHIN_A_DAY if self.per_day > 1 else {})
        of_luck, prior = np.array(list(choices.items())).T[:, :, None]
        share = 1 - noisy / (1 + 1 / np.sqrt(freedom + 1))  # of luck, on the high side
        correlation = of_luck * share
        left = np.sqrt(self._weights) * (self.x - np.where(inside, run.mean.value, rest.mean.value))
        lagged = (left[1:] * left[:-1]).sum(axis=0) / ((left**2).sum(axis=0) + TINY)
        sizes = np.maximum([run.windows, rest.windows], 1)[:, None]
        windows = sizes.sum(axis=0)
        fresh = 1 - 2 * correlation * lagged + correlation**2 * np.maximum(1 - 4 / windows, 0)
        fresh = np.maximum(fresh, 1 - correlation)
        worth = (sizes * (1 - correlation) + 2 * correlation) / (1 + correlation)
        log_belief = np.log(prior) - ((windows - 2) * np.log(fresh) + np.log(worth).sum(0)) / 2
        belief = np.exp(log_belief - log_belief.max(axis=0))

        fading = 2 * of_luck * (1 - of_luck**sizes) / (1 - of_luck) ** 2 / sizes
        # Luck that lasts within a day may well be the whole day's.
        shared = np.where(of_luck > max(_CORRELATIONS), self.per_day, 1)
        in_means = np.maximum((1 + of_luck) / (1 - of_luck) - fading, np.minimum(shared, sizes))
        longer = (in_means / sizes).sum(axis=0) / (1 / sizes).sum(axis=0)
        growth = np.maximum(fresh / (1 - correlation**2), 1) * (1 + share * (longer - 1))
        return belief / belief.sum(axis=0), growth, 1 + share * (shared - 1)


def _pick(arrays: tuple[Floats, ...], at: tuple[Ints, Ints]) -> list[Floats]:
    return [array[at] for array in arrays]


def _softened(z: Floats, plain_up_to: Any) -> Floats:
    """``z`` itself up to a point, and beyond it as if the tails fell like a power."""
    size = np.maximum(np.abs(z) / plain_up_to, 1)
    return np.where(size > 1, np.sign(z) * plain_up_to * np.sqrt(1 + 2 * np.log(size)), z)


def _unskewed(z: Floats, skew: Floats) -> Floats:
    """Wilson and Hilferty's cube root, for a count that has risen."""
    skew = np.maximum(skew, 1e-6)
    return np.asarray(6 / skew * (np.cbrt(1 + skew * z / 2) - 1) + skew / 6)
