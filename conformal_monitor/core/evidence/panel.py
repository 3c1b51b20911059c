"""All drift tests against one baseline: on the rows as a whole, and on each segment."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

import numpy as np

from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.directions import SCORE_DIRECTIONS, SET_SIZE_DIRECTIONS, Bets
from conformal_monitor.core.evidence.drift import DriftTest
from conformal_monitor.core.evidence.findings import Finding
from conformal_monitor.core.evidence.wealth import stake
from conformal_monitor.core.evidence.window_drift import WindowDrift
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.unit import Reference
from conformal_monitor.core.verdict import Segment

_SEGMENTS_SHARE = 0.4
_MOST_SEGMENTS = 1_000
# For each aspect of a row: the axis of the cells that is summed out, and the directions.
_ASPECTS = {"scores": (2, SCORE_DIRECTIONS), "set sizes": (1, SET_SIZE_DIRECTIONS)}


def random_numbers(seed: int, window: int, purpose: object) -> np.random.Generator:
    """Numbers that depend on nothing but the arguments, so that a rerun gives the same verdict."""
    digest = hashlib.sha256(repr((seed, window, purpose)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))


class RowDrift:
    """The drift tests with rows as the unit: on scores, and on the sizes of sets."""

    def __init__(self, rule: Rule, bets: Mapping[str, Bets], pool: Counts | None) -> None:
        self._classes = rule.classes
        self._shares = {"scores": 1.0} if len(bets) == 1 else {"scores": 0.8, "set sizes": 0.2}
        self._tests = {
            aspect: DriftTest(own, None if pool is None else _by_class(pool, aspect))
            for aspect, own in bets.items()
        }
        self.log_wealth = -np.inf

    def update(
        self, counts: Counts, window: int, step: int, share: float, seed: tuple[int, int, object]
    ) -> None:
        rng = random_numbers(*seed)
        counts = counts.thinned(rng)
        for aspect, test in self._tests.items():
            staked = stake(step) * share * self._shares[aspect]
            test.update(_by_class(counts, aspect), window, staked, rng)
        self._total()

    def explain(self) -> tuple[int, str]:
        leader = max(self._tests.values(), key=lambda test: test.wealth.total())
        run, reason = leader.explain(self._classes)
        return run.onset, reason

    def state(self) -> Json:
        return {aspect: test.state() for aspect, test in self._tests.items()}

    def restore(self, state: Json) -> None:
        for aspect, test in self._tests.items():
            test.restore(state[aspect])
        self._total()

    def _total(self) -> None:
        self.log_wealth = max(test.wealth.total() for test in self._tests.values())


class DriftPanel:
    """Tests that see the same rows depend on each other, so each must fire on its own money.

    The tests divide every window's stake among them, which keeps the sum of their chances of a
    false alarm within one level, however many segments turn up later.
    """

    def __init__(self, reference: Reference, by_window: bool) -> None:
        audit, rule = reference.audit, reference.audit.rule
        self._tests: dict[Segment | None, RowDrift | WindowDrift]
        self._new_test: Callable[[], RowDrift | WindowDrift]
        if by_window:
            whole = WindowDrift.of_all_rows(reference)
            self._tests = {None: whole}
            self._new_test = partial(WindowDrift.of_segment, whole.figures, reference)
            return
        # With two classes the size of the set follows from the score.
        aspects = list(_ASPECTS)[: 1 if isinstance(rule.binning, LineBinning) else None]
        bets = {a: Bets.on(_by_class(rule.calibration_counts, a), _ASPECTS[a][1]) for a in aspects}
        # Rows that chose the bins, raised an alarm or passed a gate are not exchangeable.
        pool = None if audit.selected else audit.counts
        pool = pool and pool.thinned(random_numbers(0, 0, "pool"))
        self._tests = {None: RowDrift(rule, bets, pool)}
        self._new_test = partial(RowDrift, rule, bets, None)

    def update(
        self, counts: Counts, segments: Mapping[Segment, Counts], window: int, step: int, seed: int
    ) -> None:
        share = 1 - _SEGMENTS_SHARE * bool(segments)
        self._tests[None].update(counts, window, step, share, (seed, window, None))
        n_columns = len({column for column, _ in segments})
        present = {segment: own for segment, own in segments.items() if own.labelled}
        values = Counter(column for column, _ in present)
        for segment, own in present.items():
            is_known = segment in self._tests
            self._tests[segment] = self._tests.pop(segment) if is_known else self._new_test()
            share = _SEGMENTS_SHARE / n_columns / values[segment[0]]
            self._tests[segment].update(own, window, step, share, (seed, window, segment))
        # After the whole, the segments stand in the order in which they were last seen.
        for forgotten in list(self._tests)[1 : -max(_MOST_SEGMENTS, len(present))]:
            del self._tests[forgotten]

    def log_wealth(self, segment: Segment | None) -> float:
        return self._tests[segment].log_wealth if segment in self._tests else -np.inf

    def most_log_wealth(self) -> float:
        return max(test.log_wealth for test in self._tests.values())

    def findings(
        self, log_alarm: float, known: Mapping[str, Finding]
    ) -> Iterator[tuple[str, Finding]]:
        for segment, test in self._tests.items():
            if test.log_wealth >= log_alarm and finding_key(segment) not in known:
                onset, reason = test.explain()
                if segment is None:
                    yield finding_key(segment), Finding("drift", onset, reason)
                else:
                    reason = f"where {segment[0]} is {segment[1]}, {reason}"
                    yield finding_key(segment), Finding("segment", onset, reason)

    def inherit(self, earlier: "DriftPanel", steps: int, spent: Collection[str] | None) -> None:
        """Take over from window-level tests, with the evidence of those that are not ``spent``.

        With None, no evidence is taken over.
        """
        for segment, old in earlier._tests.items():
            new = self._tests[segment] = self._tests.get(segment) or self._new_test()
            if isinstance(old, WindowDrift) and isinstance(new, WindowDrift):
                is_open = spent is not None and not {"drift", finding_key(segment)} & set(spent)
                new.inherit(old, steps, evidence=is_open)

    def state(self) -> list[Json]:
        return [
            {"segment": segment and list(segment)} | test.state()
            for segment, test in self._tests.items()
        ]

    def restore(self, state: list[Json]) -> None:
        for stored in state:
            segment = stored["segment"] and (stored["segment"][0], stored["segment"][1])
            self._tests[segment] = self._tests.get(segment) or self._new_test()
            self._tests[segment].restore(stored)


def finding_key(segment: Segment | None) -> str:
    return "drift" if segment is None else f"segment {segment!r}"


def _by_class(counts: Counts, aspect: str) -> Ints:
    cells = counts.cells if counts.weights is None else np.rint(counts.weights.cells[0])
    return np.asarray(cells.sum(axis=_ASPECTS[aspect][0]), np.int64)
