"""When a window's labels are fit to be tested: all in, or a fair sample that has stopped growing.

Labels that come early are seldom like those that come late, so testing them would raise false
alarms. Yet many logs never get every label, and those must not wait for ever.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from conformal_monitor.core.binning import ROLES, WAITING, LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Bools, Floats
from conformal_monitor.core.rule import Rule

_LATE_SHARE = 0.01  # of the labels; so few may still come after a window is called mature
_HALF_LIFE = 50  # windows
_FEWEST_WINDOWS = 3
# It is easy to withhold trust, which costs only time, and harder to lose it.
_DOUBT, _PROOF = 0.05, 0.0005
_SMALLEST_SKEW = 0.04
_POOLED_WINDOWS = 20
# A few labels that never come are let pass, fair or not, once that has been so for a while.
_NEARLY_ALL, _PATIENCE = 0.95, 30
_MOST_OVERTAKEN, _OVERTAKEN_SPAN = 2, 25


class Labelling(NamedTuple):
    """One window's counts under each of its rules, ``age`` windows after its end."""

    number: int
    age: int
    parts: Sequence[tuple[Rule, Counts]]

    @property
    def rows(self) -> int:
        return sum(counts.rows for _, counts in self.parts)

    @property
    def labelled(self) -> int:
        return sum(counts.labelled for _, counts in self.parts)

    @property
    def heaviest(self) -> float:
        return max(counts.weights.heaviest if counts.weights else 1 for _, counts in self.parts)

    @property
    def share(self) -> float:
        """The part of the rows that the labels stand for."""
        weights = (
            c.labelled if c.weights is None else c.weights.views[0].sum() for _, c in self.parts
        )
        return float(sum(weights)) / max(self.rows, 1)


class Maturity:
    """Learns how long labels take. ``age`` is None until windows may be tested without all."""

    def __init__(self, state: Json | None = None) -> None:
        state = state or {}
        self.age: int | None = state.get("age")
        self._usual_share: float = state.get("usual_share", 1.0)
        self._is_lenient: bool = state.get("is_lenient", False)
        self._first_window: int | None = state.get("first_window")
        self._lags: dict[int, float] = dict(state.get("lags", ()))
        self._pool = {rule: np.array(sums) for rule, sums in state.get("pool", {}).items()}

    def state(self) -> Json:
        return {
            "age": self.age,
            "usual_share": self._usual_share,
            "is_lenient": self._is_lenient,
            "first_window": self._first_window,
            "lags": [[lag, round(labels, 3)] for lag, labels in sorted(self._lags.items())],
            "pool": {rule: sums.round(3).tolist() for rule, sums in self._pool.items()},
        }

    @property
    def lag(self) -> int:
        """The age by which nearly all labels have come, as far as has been seen."""
        to_come = sum(self._lags.values())
        allowed = _LATE_SHARE * to_come
        for lag, labels in sorted(self._lags.items()):
            to_come -= labels
            if to_come <= allowed:
                return lag
        return 0

    def note_labels(self, by_lag: Mapping[int, float]) -> None:
        """Labels came so many windows after their own."""
        for lag, labels in by_lag.items():
            if labels > 0:
                self._lags[lag] = self._lags.get(lag, 0) + labels

    def pass_windows(self, windows: int) -> None:
        fade = 0.5 ** (windows / _HALF_LIFE)
        self._lags = {lag: n * fade for lag, n in self._lags.items() if n * fade > 0.01}

    def review(self, windows: Sequence[Labelling], delay_stated: bool) -> None:
        """Decide on ``age``, from the windows that are not tested yet, oldest first."""
        if not (labelled := [window for window in windows if window.labelled]):
            return
        self._first_window = min(self._first_window or windows[0].number, windows[0].number)
        if self.age is not None and not self._still_holds(labelled):
            self.age = None
        if self.age is not None:
            return
        watched = windows[0].number + windows[0].age - self._first_window
        age = self.lag
        fewest = 1 if delay_stated and not age else _FEWEST_WINDOWS
        while watched >= 2 * age + fewest - 1:
            old = [window for window in labelled if window.age >= age]
            if len(old) < fewest:
                return
            share, is_fair = float(np.median([window.share for window in old])), look_fair(old)
            is_lenient = share >= _NEARLY_ALL and watched >= 2 * age + _PATIENCE
            if (is_fair or is_lenient) and not _is_growing(old):
                self.age, self._usual_share, self._pool = age, share, {}
                self._is_lenient = not is_fair
                return
            age = 2 * age + 1

    def due(self, windows: Sequence[Labelling], last_final: int) -> list[int]:
        """The windows to test now, in order. Those up to ``last_final`` get no more labels.

        If mature windows could pass the others freely, the tests would first see only those that
        are quick to get their labels, which may be the ones without a miss.
        """
        mature: list[int] = []
        passed: list[int] = []
        cleared = 0
        for window in windows:
            if window.number <= last_final or self.is_mature(window):
                mature.append(window.number)
                near = [number for number in passed if window.number - number <= _OVERTAKEN_SPAN]
                cleared = len(mature) if len(near) <= _MOST_OVERTAKEN else cleared
            elif window.labelled:
                passed.append(window.number)
        return mature[:cleared]

    def note_tested(self, window: Labelling) -> None:
        if window.labelled and self.age is not None:
            kept = 1 - 1 / _POOLED_WINDOWS
            sums = _pooled([window], {rule: own * kept for rule, own in self._pool.items()})
            self._pool = {rule.rule_id: sums[rule.rule_id] for rule, _ in window.parts}

    def is_mature(self, window: Labelling) -> bool:
        if window.labelled == window.rows:
            return True
        if self.age is None or window.age < self.age:
            return False
        if self._is_lenient and window.share >= _NEARLY_ALL:
            return True
        expected = self._usual_share / 2 * window.rows
        too_few = expected - 2 * np.sqrt(expected * window.heaviest)
        return window.share * window.rows > max(too_few, 0) and _chance_fair([window], {}) > _PROOF

    def _still_holds(self, windows: Sequence[Labelling]) -> bool:
        assert self.age is not None
        old = [window for window in windows if window.age >= self.age]
        newest = old[-_FEWEST_WINDOWS:]
        is_thinner = len(newest) == _FEWEST_WINDOWS and not any(map(self.is_mature, newest))
        # Windows that were passed over long ago say nothing about today's labelling.
        is_fair = self._is_lenient or _chance_fair(old[-_POOLED_WINDOWS:], self._pool) > _PROOF
        return self.lag <= self.age and not is_thinner and is_fair


def at_best(rule: Rule, counts: Counts) -> Counts:
    """The counts if, for each class in turn, every missing label went its way.

    That is: of the rows that wait, those whose set holds the class belong to it, and no others.
    Only a class's own coverage can be read off the result.
    """
    if counts.labelled == counts.rows:
        return counts
    covered = rule.binning.covered
    if counts.standings is None:
        waiting = _may_hold(rule) @ counts.views[-1]
    else:
        waiting = (counts.standings[..., WAITING] * np.tile(covered, ROLES)).sum(axis=1)
    extra, weights = np.zeros_like(counts.cells), counts.weights
    if weights is not None:
        # Most rows without a label were not picked, and the weights stand for those.
        total, squares = weights.views.sum(axis=(1, 2))
        unspoken = counts.rows - total + 2 * np.sqrt(squares - total)
        waiting = np.minimum(waiting, max(round(unspoken), 0))
    # As hedges, since a table of several classes takes its singletons from the views.
    extra[np.arange(len(covered)), covered.argmax(axis=1), 1] = waiting
    if weights is not None:
        weights = replace(
            weights, cells=weights.cells + np.array([extra, extra * weights.heaviest])
        )
    return Counts(counts.cells + extra, counts.views, weights)


def look_fair(windows: Sequence[Labelling]) -> bool:
    """Whether nothing suggests that the labelled rows differ from the others."""
    return _chance_fair(windows, {}) > _DOUBT


def _is_growing(windows: Sequence[Labelling]) -> bool:
    """Whether the youngest windows plainly have fewer labels than the older ones."""
    for young in {1, min(len(windows) // 2, _FEWEST_WINDOWS), len(windows) // 2} - {
        0,
        len(windows),
    }:
        sides = windows[:-young], windows[-young:]
        older, newer = (
            np.average([w.share for w in s], weights=[w.rows for w in s]) for s in sides
        )
        heaviest = windows[-1].heaviest
        variance = older * max(heaviest - older, 0) * sum(1 / sum(w.rows for w in s) for s in sides)
        if older - newer > max(3 * np.sqrt(variance), _LATE_SHARE * older):
            return True
    return False


def _pooled(windows: Sequence[Labelling], pool: Mapping[str, Floats]) -> dict[str, Floats]:
    """By rule and view: the labels' weights, those of a fair sample, and the variance of one."""
    pooled = dict(pool)
    for rule, counts in (part for window in windows for part in window.parts):
        if 0 < counts.labelled < counts.rows:
            rows, weights = counts.views.sum(axis=0), counts.weighed
            labels, squares = weights.views.sum(axis=1)
            share = labels.sum() / counts.rows
            weight = np.divide(
                squares, labels, np.full(len(rows), weights.heaviest), where=labels > 0
            )
            variance = rows * share * np.maximum(weight - share, 0)
            if counts.weights is not None:  # the share is itself uncertain
                variance = variance + rows**2 * variance.sum() / counts.rows**2
            own = np.array([labels, rows * share, variance])
        else:
            own = np.zeros((3, counts.views.shape[1]))
        pooled[rule.rule_id] = pooled.get(rule.rule_id, 0) + own
    return pooled


def _chance_fair(windows: Sequence[Labelling], pool: Mapping[str, Floats]) -> float:
    """The p-value of "a row's score has no bearing on whether it has a label"."""
    rules = {rule.rule_id: rule for window in windows for rule, _ in window.parts}
    sums, totals = _pooled(windows, pool), Counter[str]()
    for rule_id, rule in rules.items():
        labels, fair, variance = sums[rule_id]
        if not variance.any():
            continue
        excess, risk = labels - fair, _risk_of_a_miss(rule)
        risk = risk - np.average(risk, weights=variance)
        figures = {
            "distance": (excess**2 / (variance + 1)).sum(),
            "freedom": (variance / (variance + 1)).sum(),
            "lean": excess @ risk,
            "lean variance": variance @ risk**2,
            "moved": np.abs(excess).sum() / 2,
            "variance": variance.sum(),
        }
        totals.update(figures)
    if totals["moved"] <= _SMALLEST_SKEW * totals["variance"]:
        return 1.0
    # Any difference at all, and the one that would matter most: towards misses, or away from them.
    anywhere = chdtrc(max(totals["freedom"], 1), totals["distance"])
    leaning = chdtrc(1, totals["lean"] ** 2 / (totals["lean variance"] + 0.25))
    return min(1.0, 2 * float(min(anywhere, leaning)))


def _risk_of_a_miss(rule: Rule) -> Floats:
    """By view, as the calibration rows showed it."""
    views = rule.calibration_counts.views[:-1] + 0.1
    return np.asarray((views * ~_may_hold(rule)).sum(axis=0) / views.sum(axis=0))


def _may_hold(rule: Rule) -> Bools:
    """Class x view: whether the class can be in the set of such a row."""
    if isinstance(rule.binning, LineBinning):
        return rule.binning.view_membership.T
    alone = np.eye(len(rule.classes), dtype=bool)
    return np.hstack([alone, np.ones_like(alone), np.zeros((len(alone), 1), bool)])
