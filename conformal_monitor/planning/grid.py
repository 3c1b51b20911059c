"""The settings of a sweep, and all of their tables at once."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InfeasibleError, InputError
from conformal_monitor.core.inputs import Ints, find_class
from conformal_monitor.core.ssbc import GridPoint, Request
from conformal_monitor.planning.leave_one_out import fold_rank, judging_threshold, pooled_table
from conformal_monitor.planning.tables import membership_at, tabulate

_MOST_CELLS = 40_000_000


@dataclass(frozen=True)
class Step:
    """A class's grid point, under the strongest of the ``merged`` requests that land on it."""

    request: Request
    u: int
    fold_rank: int
    merged: int = 1


@dataclass(frozen=True, eq=False)
class Grid:
    """For each class its steps. Crossed steps come in rising order of threshold.

    ``crossed`` settings are every combination of steps; otherwise setting i is each class's step i.
    """

    steps: tuple[tuple[Step, ...], ...]
    crossed: bool

    @classmethod
    def of(
        cls,
        sample: Sample,
        wishes: Sequence[Sequence[Request]],
        crossed: bool,
        always_include: Collection[Any] = (),
    ) -> Self:
        """Merge each class's requests by grid point, and leave out the infeasible ones."""
        excused = {find_class(label, sample.classes, "always_include") for label in always_include}
        steps = [_steps(sample, c, requests, c in excused) for c, requests in enumerate(wishes)]
        if crossed:
            merged = [_merge([(step,) for step in own if step]) for own in steps]
            grid = cls(tuple(tuple(step for (step,) in own) for own in merged), True)
        else:
            feasible = [[s for s in row if s] for row in zip(*steps, strict=True) if all(row)]
            grid = cls(tuple(zip(*_merge(feasible), strict=True)), False)
        if grid.size * len(steps) * (len(steps) + 3) > _MOST_CELLS:
            raise InputError(
                f"The sweep has {grid.size:,} settings of {len(steps)} classes, which is too many. "
                "Give fewer alphas and deltas, or share them among the classes."
            )
        return grid

    @property
    def size(self) -> int:
        return math.prod(map(len, self.steps)) if self.crossed else len(self.steps[0])

    def choices(self) -> Ints:
        """Setting x class: the position of the class's step."""
        if self.crossed:
            return np.array(list(product(*(range(len(own)) for own in self.steps))))
        return np.repeat(np.arange(self.size)[:, None], len(self.steps), axis=1)

    def thresholds(self, sample: Sample) -> list[list[float]]:
        return [[sample.threshold(c, s.u) for s in own] for c, own in enumerate(self.steps)]

    def tables(self, sample: Sample, judged: Sample | None = None) -> Ints:
        """Setting x region x class, calibrated on ``sample``.

        The rows counted are those of ``judged``, or else the sample's own by leave-one-out.
        """
        # Running sums pay for a margin on each class's axis, which many short axes would blow up.
        if self.crossed and math.prod(len(own) + 1 for own in self.steps) <= 8 * self.size:
            return self._crossed_tables(sample, judged)
        tables = []
        for choice in self.choices():
            steps = [own[at] for own, at in zip(self.steps, choice, strict=True)]
            ranks = [step.u for step in steps]
            if judged is None:
                tables.append(pooled_table(sample, ranks, [step.fold_rank for step in steps]))
            else:
                thresholds = [sample.threshold(c, u) for c, u in enumerate(ranks)]
                tables.append(tabulate(membership_at(judged, thresholds), judged.codes))
        return np.array(tables)

    def _crossed_tables(self, sample: Sample, judged: Sample | None) -> Ints:
        counted = sample if judged is None else judged
        first = _first_steps(counted, self.thresholds(sample))
        if judged is None:
            own = [
                [judging_threshold(sample, c, step.fold_rank) for step in steps]
                for c, steps in enumerate(self.steps)
            ]
            rows = np.arange(len(sample))
            first[rows, sample.codes] = _first_steps(sample, own)[rows, sample.codes]
        sizes = tuple(len(steps) + 1 for steps in self.steps)
        columns = []
        for c in range(len(sizes)):
            at = np.ravel_multi_index(tuple(first[counted.codes == c].T), sizes)
            columns.append(_regions(np.bincount(at, minlength=math.prod(sizes)).reshape(sizes), c))
        return np.stack(columns, axis=-1)


def _steps(
    sample: Sample, position: int, requests: Sequence[Request], excused: bool
) -> list[Step | None]:
    n = len(sample.sorted_scores[position])
    steps = [_step(request, sample.grid_point(position, request)) for request in requests]
    usable = [step if step.fold_rank or excused else None for step in steps]
    if not any(usable):
        label = sample.classes[position]
        needed = min(request.rows_needed() for request in requests) + 1
        raise InfeasibleError(
            f"Class {label!r} has {n} rows to plan with, but even the loosest setting needs "
            f"{needed}. Add rows of that class, or sweep larger alphas.",
            n,
            needed,
            label=label,
        )
    return usable


def _step(request: Request, point: GridPoint) -> Step:
    return Step(request, point.u, fold_rank(request, point.n, point.u))


def _merge(settings: Sequence[Sequence[Step]]) -> list[tuple[Step, ...]]:
    groups: dict[tuple[int, ...], list[Sequence[Step]]] = {}
    for steps in settings:
        groups.setdefault(tuple(step.u for step in steps), []).append(steps)
    merged = []
    for _, group in sorted(groups.items(), reverse=True):
        strongest = min(group, key=lambda steps: (steps[0].request.alpha, steps[0].request.delta))
        merged.append(tuple(Step(s.request, s.u, s.fold_rank, len(group)) for s in strongest))
    return merged


def _first_steps(sample: Sample, thresholds: Sequence[Sequence[float]]) -> Ints:
    """Row x class: how many of the class's rising thresholds leave it out of the row's set."""
    first = np.zeros(sample.values.shape, dtype=np.int64)
    for step in range(max(map(len, thresholds))):
        padded = [own[step] if step < len(own) else math.inf for own in thresholds]
        first += ~membership_at(sample, padded)
    return first


def _regions(histogram: Ints, true_class: int) -> Ints:
    """Setting x region, for rows of one class counted by the step at which each class enters."""
    classes = range(histogram.ndim)

    def holding(inside: Collection[int], free: Collection[int] = ()) -> Ints:
        counts = histogram
        for axis in classes:
            running = counts.cumsum(axis)
            within, total = np.split(running, [-1], axis)
            if axis in free:
                counts = np.broadcast_to(total, within.shape)
            else:
                counts = within if axis in inside else total - within
        return counts.ravel()

    singletons, empty = [holding([c]) for c in classes], holding([])
    if histogram.ndim == 2:
        return np.column_stack([singletons[0], holding(classes), singletons[1], empty])
    others = [c for c in classes if c != true_class]
    covered = holding([true_class], free=others) - singletons[true_class]
    missed = histogram.sum() - sum(singletons) - covered - empty
    return np.column_stack([*singletons, covered, missed, empty])
