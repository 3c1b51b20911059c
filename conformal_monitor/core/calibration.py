"""Freezing a rule from labelled rows."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import choose_edges, make_binning
from conformal_monitor.core.errors import InputError, warn
from conformal_monitor.core.groups import (
    AuditGroups,
    GroupedScores,
    Span,
    blocks,
    encode_groups,
    even_groups,
)
from conformal_monitor.core.inputs import (
    Floats,
    Ints,
    Label,
    as_probabilities,
    as_scores,
    by_class,
    encode_labels,
    find_class,
    nonconformity,
    refuse_hard_predictions,
    resolve_classes,
    tie_tolerance,
    why_reversed,
)
from conformal_monitor.core.label_chance import as_chances
from conformal_monitor.core.rule import ClassRule, Rule
from conformal_monitor.core.ssbc import GridPoint, Request, check_share

PerClass = float | Mapping[Any, float]
WindowPerClass = int | Mapping[Any, int | None] | None

_ROWS_TO_TELL_DIRECTION = 20_000
# An audit keeps its latest groups: fewer of them, the more cells each has.
_GROUPS_KEPT, _CELLS_KEPT, _MOST_CELLS = (28, 96), 100_000, 5_000_000
_STRETCHES_CHANCE = 0.001  # that independent rows are taken for dependent ones, by their order


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked labelled rows: n x K probabilities (or own scores), and each row's class position.

    ``groups`` numbers each row's group, rising with time; ``span`` is a group's length.
    ``chances`` are those with which the rows were picked for labelling.
    """

    classes: tuple[Label, ...]
    values: Floats
    codes: Ints
    own_scores: bool
    tolerance: float
    groups: Ints | None = None
    span: Span = None
    chances: Floats | None = None

    @classmethod
    def of(
        cls,
        proba: Any,
        y: Any,
        classes: Iterable[Any] | None = None,
        own_scores: bool = False,
        groups: Any = None,
        span: Span = None,
    ) -> Self:
        resolved = resolve_classes(y, classes)
        values = (as_scores if own_scores else as_probabilities)(proba, resolved)
        codes = encode_labels(y, resolved, len(values))
        if not own_scores:
            refuse_hard_predictions(values)
        tolerance = 0.0 if own_scores else tie_tolerance(proba)
        return cls(resolved, values, codes, own_scores, tolerance).grouped(groups, span)

    def grouped(self, groups: Any, span: Span = None) -> Self:
        """These rows in groups. Mere stretches of rows count only if they plainly differ."""
        if groups is None:
            return replace(self, groups=None, span=None)
        numbers = encode_groups(groups, len(self)) if span is None else groups
        sample = replace(self, groups=numbers, span=span)
        if isinstance(span, int) and (sample._is_sorted() or not sample.groups_differ):
            return self.grouped(None)
        return sample

    def picked_with(self, chances: Any) -> Self:
        """These rows as a sample, each picked with its own chance."""
        if chances is None:
            return self
        checked = as_chances(chances, self.codes)
        return replace(self, chances=checked if (checked < 1).any() else None)

    def thinned(self, seed: int = 0) -> Self:
        """An even sample, for methods that know no weights: all rows get the least chance."""
        if self.chances is None:
            return self
        kept = np.random.default_rng(seed).random(len(self)) < self.chances.min() / self.chances
        return replace(self.take(np.flatnonzero(kept)), chances=None)

    @property
    def groups_differ(self) -> bool:
        """Whether some class's scores differ between the groups far more than chance allows."""
        if self.groups is None:
            return False
        chances = [self._grouped_scores(c).chance_alike() for c in range(len(self.classes))]
        return bool(min(chances) < _STRETCHES_CHANCE / len(chances))

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def scores(self) -> Floats:
        return self.values if self.own_scores else nonconformity(self.values)

    @cached_property
    def sorted_scores(self) -> tuple[Floats, ...]:
        """For each class, its own rows' scores in rising order."""
        return tuple(np.sort(self.scores[self.codes == c, c]) for c in range(len(self.classes)))

    @property
    def labels(self) -> Any:
        return np.array(self.classes, dtype=object)[self.codes]

    def take(self, rows: Ints) -> Self:
        groups = None if self.groups is None else self.groups[rows]
        chances = None if self.chances is None else self.chances[rows]
        values, codes = self.values[rows], self.codes[rows]
        return replace(self, values=values, codes=codes, groups=groups, chances=chances)

    def grid_point(self, position: int, request: Request) -> GridPoint:
        """The least cautious rank that keeps a class's promise; ``u = 0`` if it has too few rows.

        That is the method's own rank, or a more cautious one if the class's groups differ.
        Sampled labels count by their weights.
        """
        n = len(self.sorted_scores[position])
        point = request.at(n, request.rank(n))
        if self.chances is not None and point.u:
            return self._grouped_scores(position).weighted_point(request, 1 / self.chances.min())
        if self.groups is None:
            return point
        return self._grouped_scores(position).allow_for(point, request)

    def audit(self, rule: Rule) -> Audit:
        """What a rule does on these rows."""
        counts = rule.binning.count_with_standings(self.values, self.codes, self.chances)
        return Audit(rule, rule.table(counts), counts, groups=self.counted_by_group(rule))

    def counted_by_group(self, rule: Rule) -> AuditGroups | None:
        if self.groups is None or not len(self):
            return None
        order = np.argsort(self.groups, kind="stable")
        _, starts, sizes = np.unique(self.groups[order], return_index=True, return_counts=True)
        cells = rule.calibration_counts.cells.size + rule.calibration_counts.views.size
        kept = min(int(np.clip(_CELLS_KEPT // cells, *_GROUPS_KEPT)), _MOST_CELLS // cells + 1)
        parts = map(self.take, np.split(order, starts[-kept:])[1:])
        counts = tuple(rule.binning.count(part.values, part.codes, part.chances) for part in parts)
        return AuditGroups(counts, self.span, round(even_groups(sizes), 1), self.groups_differ)

    def threshold(self, position: int, u: int) -> float:
        """The ``u``-th largest score of a class; for ``u = 0``, one that admits every score."""
        if u == 0:
            return math.inf if self.own_scores else 1.0
        return float(self.sorted_scores[position][-u])

    def freeze(
        self,
        points: Sequence[GridPoint | ClassRule],
        method: str,
        strict: bool = False,
        thresholds: Sequence[float] | None = None,
    ) -> Rule:
        """The rule at one grid point for each class, or at ``thresholds`` chosen otherwise.

        A class that is given its entry in another rule keeps that.
        """
        entries = []
        for position, (scores, point) in enumerate(zip(self.sorted_scores, points, strict=True)):
            if isinstance(point, ClassRule):
                entries.append(point)
                continue
            threshold = thresholds[position] if thresholds else self.threshold(position, point.u)
            entries.append(
                ClassRule(
                    self.classes[position],
                    threshold,
                    point.alpha,
                    point.delta,
                    point.window,
                    point.n,
                    point.u,
                    point.confidence,
                    ties=int((np.abs(scores - threshold) <= self.tolerance).sum()),
                    edges=choose_edges(scores),
                    effective_n=point.effective_n,
                )
            )
        binning = make_binning(
            tuple(entry.threshold for entry in entries),
            tuple(entry.edges for entry in entries),
            self.tolerance,
            self.own_scores,
        )
        counts = binning.count_with_standings(self.values, self.codes, self.chances)
        return Rule(tuple(entries), method, strict, self.own_scores, self.tolerance, counts)

    def calibrate(self, requests: Sequence[Request], always_include: Collection[Any] = ()) -> Rule:
        excused = {find_class(label, self.classes, "always_include") for label in always_include}
        points = []
        for position, request in enumerate(requests):
            if position not in excused:  # refuses a class with too few rows
                request.solve(len(self.sorted_scores[position]), self.classes[position])
            points.append(self.grid_point(position, request))
        return self.freeze(points, requests[0].method, requests[0].strict)

    @cached_property
    def _blocks(self) -> Ints:
        return np.zeros_like(self.codes) if self.groups is None else blocks(self.groups, self.span)

    @cached_property
    def _by_class(self) -> dict[int, GroupedScores]:
        return {}

    def _grouped_scores(self, position: int) -> GroupedScores:
        if position not in self._by_class:
            self._by_class[position] = self._group_scores(position)
        return self._by_class[position]

    def _group_scores(self, position: int) -> GroupedScores:
        own = self.codes == position
        weights = None if self.chances is None else 1 / self.chances[own]
        scores = self.scores[own, position]
        return GroupedScores.of(scores, self._blocks[own], self.tolerance, weights)

    def _is_sorted(self) -> bool:
        """Rows that were put in the order of a probability tell nothing by their order."""
        by_class = np.argsort(self.codes, kind="stable")
        within = np.diff(self.codes[by_class]) == 0
        for column in (*self.values.T, self.values.max(axis=1)):
            steps = np.diff(column[by_class])[within]
            if steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
                return True
        return False


def make_requests(
    classes: Sequence[Label],
    alpha: PerClass = 0.1,
    delta: PerClass = 0.1,
    window: WindowPerClass = None,
    method: str = "ssbc",
    *,
    strict: bool = False,
    joint_delta: bool = False,
) -> list[Request]:
    if joint_delta:
        if isinstance(delta, Mapping):
            raise InputError("joint_delta shares one delta among the classes. Give a single delta.")
        # Classes are calibrated on separate rows, so their luck is independent.
        delta = 1 - (1 - check_share("delta", delta)) ** (1 / len(classes))
    alphas: list[float] = by_class("alpha", alpha, classes)
    deltas: list[float] = by_class("delta", delta, classes)
    windows: list[int | None] = by_class("window", window, classes)
    return [Request(*wish, method, strict) for wish in zip(alphas, deltas, windows, strict=True)]


def split_rows(codes: Ints, audit_share: float, seed: int | Sequence[int]) -> tuple[Ints, Ints]:
    """Row positions for calibration and for the audit, at random within each class."""
    order = np.random.default_rng(seed).permutation(len(codes))
    to_audit = np.zeros(len(codes), dtype=bool)
    for code in np.unique(codes):
        rows = order[codes[order] == code]
        to_audit[rows[: math.floor(len(rows) * audit_share)]] = True
    return np.flatnonzero(~to_audit), np.flatnonzero(to_audit)


def calibrate(
    proba: Any,
    y: Any,
    alpha: PerClass = 0.1,
    delta: PerClass = 0.1,
    window: WindowPerClass = None,
    classes: Iterable[Any] | None = None,
    method: str = "ssbc",
    *,
    strict: bool = False,
    joint_delta: bool = False,
    always_include: Collection[Any] = (),
    own_scores: bool = False,
    groups: Any = None,
    label_chance: Any = None,
) -> Rule:
    """Freeze one threshold for each class.

    If the model never saw these rows, and future cases of a class are exchangeable with its rows
    here, then with probability ``1 - delta`` at least ``1 - alpha`` of them have it in their set.

    Parameters
    ----------
    proba
        n x K probabilities in the order of ``classes``; for two classes, also just the second's.
        A frame's columns that are named ``<class>`` or ``proba_<class>`` count by name.
    alpha, delta, window
        One value, or a mapping by class. ``window`` makes the promise about the next so many
        cases of a class rather than the long run.
    classes
        By default the sorted labels.
    method
        ``"ssbc"``; ``"dkwm"``, which is more cautious; or ``"standard"`` split conformal, which
        ignores delta and falls short of its level almost half of the time.
    strict
        With a window, ask for more than ``(1 - alpha) * window`` covered cases, not at least.
    joint_delta
        Let ``delta`` bound the chance that any class falls short.
    always_include
        Classes to put in every set if they have too few rows, rather than fail.
    own_scores
        ``proba`` holds n x K nonconformity scores of your own, where lower fits better.
    groups
        Each row's group, such as its day or its customer. Rows of one group may resemble each
        other. Where they do, a threshold is as much more cautious as new groups call for, and
        its promise is approximate.
    label_chance
        The chance with which each row was picked for labelling, if that was not the same for all.
        Rows then count by one over their chance, and the promise is approximate.

    Raises
    ------
    InfeasibleError
        If a class has too few rows. It says how many are needed.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> rule = cm.calibrate(p, y, alpha={0: 0.1, 1: 0.02})
    >>> rule.predict([0.05, 0.45, 0.95]).outcome.tolist()
    ['singleton', 'hedge', 'singleton']
    """
    sample = Sample.of(proba, y, classes, own_scores, groups).picked_with(label_chance)
    requests = make_requests(
        sample.classes, alpha, delta, window, method, strict=strict, joint_delta=joint_delta
    )
    rule = sample.calibrate(requests, always_include)
    if len(sample.classes) == 2 and not own_scores:
        some = sample.take(np.arange(len(sample))[:: 1 + len(sample) // _ROWS_TO_TELL_DIRECTION])
        if reason := why_reversed(some.values[:, 1], some.codes, sample.classes):
            warn(f"{reason} Give `classes` in the order of the probabilities.")
    return rule
