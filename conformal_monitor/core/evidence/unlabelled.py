"""An early notice from rows whose labels have not arrived."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.directions import (
    SCORE_DIRECTIONS,
    Bets,
    Direction,
    normal_scores,
)
from conformal_monitor.core.evidence.drift import DriftTest
from conformal_monitor.core.evidence.shares import SharesTest
from conformal_monitor.core.evidence.wealth import decode, encode, stake
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints, Label
from conformal_monitor.core.unit import Reference

_WINDOWS_KEPT = 32
_FEWEST_EXPECTED = 10  # rows in a view, for the chi-square law to hold
_MOST_CLASSES_WITH_OWN_BETS = 100


class UnlabelledWatch:
    """First, have the predictions changed? If so, could some class mix have produced them?

    The first question has the drift test. The second has a chi-square test that allows for the
    reference's own noise, repeated at falling levels each time the rows since the change double.
    """

    def __init__(self, reference: Reference, by_window: bool) -> None:
        audit, rule = reference.audit, reference.audit.rule
        self._classes = rule.classes
        rng = np.random.default_rng(0)
        self._by_class = rule.calibration_counts.thinned(rng).views[:-1]
        bets = Bets.on(self._by_class.sum(axis=0, keepdims=True), _directions(audit))
        pool = None
        if audit.counts is not None:
            audited = audit.counts.thinned(rng).views[:-1]
            self._by_class = self._by_class + audited
            pool = None if audit.selected else audited.sum(axis=0, keepdims=True)
        self._test = _by_window(reference, bets.shares[0]) if by_window else DriftTest(bets, pool)
        self._reference_worth, self._between = reference.worth, 0.0
        self._recent = np.empty((0, 1 + self._by_class.shape[1]), dtype=np.int64)  # window, views
        self._since = np.zeros(self._by_class.shape[1], dtype=np.int64)  # views since the onset
        self.window = self._step = self._onset = self._looks = self._next_look = 0
        self._finished = False

    def update(
        self, counts: Counts, window: int, level: float, rng: np.random.Generator
    ) -> str | None:
        """A notice at most twice: when a change is first seen, and if it stops being explained."""
        if window <= self.window:
            return None
        self.window, views = window, _views(counts)
        if self._finished or not views.any():
            return None
        self._since += views
        self._seek_change(counts, window, level, rng)
        onset, since = self._onset, self._since
        if not onset or since.sum() < self._next_look:
            return None
        self._looks += 1
        self._next_look = 2 * int(since.sum())
        mix, p_value = fit_class_mix(*self._as_independent_rows(since, window - onset + 1))
        self._finished = p_value < level / ((self._looks + 1) * (self._looks + 2))
        opening = f"The predictions have changed since window {onset}"
        if self._finished:
            return (
                f"{opening}, and no change of class mix explains it. Labels will show the effect."
            )
        if self._looks > 1:
            return None
        return f"{opening}. So far a change of class mix explains it: {self._describe(mix)}."

    def state(self) -> Json:
        return {
            "test": self._test.state(),
            "recent": encode(self._recent),
            "since": encode(self._since),
            "progress": [self.window, self._step, self._onset, self._looks, self._next_look],
            "finished": self._finished,
            "between": self._between,
        }

    def restore(self, state: Json) -> None:
        self._test.restore(state["test"])
        self._between = state.get("between", 0.0)
        self._recent = decode(state["recent"]).reshape(-1, self._recent.shape[1])
        self._since, self._finished = decode(state["since"]), state["finished"]
        self.window, self._step, self._onset, self._looks, self._next_look = state["progress"]

    def _seek_change(
        self, counts: Counts, window: int, level: float, rng: np.random.Generator
    ) -> None:
        test, views, step = self._test, _views(counts), self._step
        self._step += 1
        self._recent = np.vstack([self._recent, [window, *views]])[-_WINDOWS_KEPT:]
        # After a change the test starts again, since the rows before it would hide the next one.
        if isinstance(test, SharesTest):
            test.update(test.read(counts), window, step)
            if test.log_wealth < -math.log(level):
                return
            self._onset, self._between = test.leader.onset, float(test.series.runs().between.max())
            test.start_again()
        else:
            test.update(views[None], window, stake(step), rng)
            if test.wealth.total() < -math.log(level):
                return
            self._onset, self._test = test.wealth.run().onset, DriftTest(test.bets)
        self._since = self._recent[self._recent[:, 0] >= self._onset, 1:].sum(axis=0)
        self._recent, self._next_look = self._recent[:0], 0

    def _as_independent_rows(self, views: Ints, windows: int) -> tuple[Floats, Floats]:
        """The rows since the change and the reference, shrunk by the luck of their windows."""
        in_window = views.sum() / windows
        in_reference = self._by_class.sum() / self._reference_worth
        return (
            views / (1 + self._between * in_window),
            self._by_class / (1 + self._between * in_reference),
        )

    def _describe(self, mix: Floats) -> str:
        before = self._by_class.sum(axis=1) / self._by_class.sum()
        classes: Sequence[Label] = self._classes
        moved = 1 if len(classes) == 2 else int(np.abs(mix - before).argmax())
        now, then = (f"{x:.0%}" if x >= 0.1 else f"{x:.1%}" for x in (mix[moved], before[moved]))
        return f"class {classes[moved]} is now about {now} of cases, against {then} before"


def fit_class_mix(views: Floats, by_class: Floats) -> tuple[Floats, float]:
    """The class mix that best explains counts by view, and the p-value of that fit."""
    from scipy.optimize import nnls

    rows, class_rows = views.sum(), np.where(by_class.any(axis=1), by_class.sum(axis=1), 1)
    both = views + by_class.sum(axis=0)
    groups = _group_thin_views(both / both.sum() * min(rows, by_class.sum()))
    seen, laws = views @ groups / rows, by_class @ groups / class_rows[:, None]
    # Half a row keeps a view that a class never showed from counting as impossible for it.
    noisy = laws + 0.5 / class_rows[:, None]
    mix = class_rows / class_rows.sum()
    for _ in range(8):
        pooled = (mix @ noisy + seen) / 2
        scale = np.sqrt(pooled / rows + (mix**2 / class_rows) @ noisy * pooled / (mix @ noisy))
        weights, distance = nnls((laws / scale).T, seen / scale)
        mix = weights / weights.sum() if weights.any() else mix
    freedom = groups.shape[1] - np.count_nonzero(weights)
    return mix, float(chdtrc(freedom, distance**2)) if freedom > 0 else 1.0


def _group_thin_views(expected: Floats) -> Floats:
    """View x group: neighbours are merged until each group expects enough rows."""
    group, held = np.zeros(len(expected), dtype=np.int64), 0.0
    current = 0
    for view, rows in enumerate(expected):
        group[view] = current
        held += rows
        if held >= _FEWEST_EXPECTED:
            current, held = current + 1, 0.0
    n_groups = max(current, 1)
    return np.eye(n_groups)[np.minimum(group, n_groups - 1)]


def _views(counts: Counts) -> Ints:
    return np.asarray(counts.views.sum(axis=0))


def _by_window(reference: Reference, shares: Floats) -> SharesTest:
    if isinstance(reference.audit.rule.binning, LineBinning):
        z = normal_scores(shares[None])[0]
        values, weights = np.array([z, z**2, z < -1.28, z > 1.28]), np.array([4.0, 2, 1, 1])
    else:
        values, weights = _marks(len(reference.audit.rule.classes))
    return SharesTest(reference, _views, values, shares, weights)


def _directions(audit: Audit) -> list[Direction]:
    if isinstance(audit.rule.binning, LineBinning):
        return list(SCORE_DIRECTIONS)
    marks = zip(*_marks(len(audit.rule.classes)), strict=True)
    return [_towards(sign * mark[None], weight) for mark, weight in marks for sign in (1, -1)]


def _marks(n_classes: int) -> tuple[Floats, Floats]:
    """Kinds of view to follow (deferrals, empty sets, each predicted class), and their weights."""
    views = np.arange(2 * n_classes + 1)
    marks = [views >= n_classes, views == 2 * n_classes]
    if n_classes <= _MOST_CLASSES_WITH_OWN_BETS:
        marks += [(views % n_classes == c) & (views < 2 * n_classes) for c in range(n_classes)]
    return np.array(marks, dtype=float), np.where(np.arange(len(marks)) < 2, 1, 2 / n_classes)


def _towards(shape: Floats, weight: float) -> Direction:
    return Direction(lambda _: shape, weight, "", "")
