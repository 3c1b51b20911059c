"""All drift tests against one baseline: on the rows as a whole, and on each segment."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.binning import LineBinning
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.evidence.directions import SCORE_DIRECTIONS, SET_SIZE_DIRECTIONS, Bets
from conformal_monitor.core.evidence.drift import DriftTest
from conformal_monitor.core.evidence.findings import Finding
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Ints
from conformal_monitor.core.verdict import Segment

_SEGMENTS_SHARE = 0.4
_MOST_SEGMENTS = 1_000
# For each aspect of a row: the axis of the cells that is summed out, and the directions.
_ASPECTS = {"scores": (2, SCORE_DIRECTIONS), "set sizes": (1, SET_SIZE_DIRECTIONS)}


def random_numbers(seed: int, window: int, purpose: object) -> np.random.Generator:
    """Numbers that depend on nothing but the arguments, so that a rerun gives the same verdict."""
    digest = hashlib.sha256(repr((seed, window, purpose)).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))


class DriftPanel:
    """Tests that see the same rows depend on each other, so each must fire on its own money.

    The tests divide every window's stake among them, which keeps the sum of their chances of a
    false alarm within one level, however many segments turn up later.
    """

    def __init__(self, audit: Audit) -> None:
        rule = audit.rule
        self._classes = rule.classes
        # With two classes the size of the set follows from the score.
        on_a_line = isinstance(rule.binning, LineBinning)
        self._shares = {"scores": 1.0} if on_a_line else {"scores": 0.8, "set sizes": 0.2}
        self._bets = {
            aspect: Bets.on(_by_class(rule.calibration_counts, aspect), _ASPECTS[aspect][1])
            for aspect in self._shares
        }
        # Rows that chose the bins, raised an alarm or passed a gate are not exchangeable.
        pool = None if audit.selected else audit.counts
        pool = pool and pool.thinned(random_numbers(0, 0, "pool"))
        self._tests: dict[Segment | None, dict[str, DriftTest]] = {None: self._new_tests(pool)}
        self._log_wealth: dict[Segment | None, float] = {}

    def update(
        self,
        counts: Counts,
        segments: Mapping[Segment, Counts],
        window: int,
        stake: float,
        seed: int,
    ) -> None:
        self._bet(None, counts, window, stake * (1 - _SEGMENTS_SHARE * bool(segments)), seed)
        n_columns = len({column for column, _ in segments})
        present = {segment: own for segment, own in segments.items() if own.labelled}
        values = Counter(column for column, _ in present)
        for segment, own in present.items():
            self._tests[segment] = self._tests.pop(segment, {}) or self._new_tests(None)
            share = _SEGMENTS_SHARE / n_columns / values[segment[0]]
            self._bet(segment, own, window, stake * share, seed)
        # After the whole, the segments stand in the order in which they were last seen.
        for forgotten in list(self._tests)[1 : -max(_MOST_SEGMENTS, len(present))]:
            del self._tests[forgotten], self._log_wealth[forgotten]

    def log_wealth(self, segment: Segment | None) -> float:
        return self._log_wealth.get(segment, -np.inf)

    def most_log_wealth(self) -> float:
        return max(self._log_wealth.values(), default=-np.inf)

    def findings(
        self, log_alarm: float, known: Mapping[str, Finding]
    ) -> Iterator[tuple[str, Finding]]:
        for segment in self._tests:
            if self.log_wealth(segment) >= log_alarm and finding_key(segment) not in known:
                leader = max(self._tests[segment].values(), key=lambda test: test.wealth.total())
                run, reason = leader.explain(self._classes)
                if segment is None:
                    yield finding_key(segment), Finding("drift", run.onset, reason)
                else:
                    reason = f"where {segment[0]} is {segment[1]}, {reason}"
                    yield finding_key(segment), Finding("segment", run.onset, reason)

    def state(self) -> list[Json]:
        return [
            {"segment": segment and list(segment)} | {a: test.state() for a, test in tests.items()}
            for segment, tests in self._tests.items()
        ]

    def restore(self, state: list[Json]) -> None:
        for stored in state:
            segment = stored["segment"] and (stored["segment"][0], stored["segment"][1])
            self._tests[segment] = self._new_tests(None)
            for aspect, test in self._tests[segment].items():
                test.restore(stored[aspect])
            self._total(segment)

    def _new_tests(self, pool: Counts | None) -> dict[str, DriftTest]:
        return {
            aspect: DriftTest(bets, None if pool is None else _by_class(pool, aspect))
            for aspect, bets in self._bets.items()
        }

    def _bet(
        self, segment: Segment | None, counts: Counts, window: int, stake: float, seed: int
    ) -> None:
        rng = random_numbers(seed, window, segment)
        counts = counts.thinned(rng)
        for aspect, test in self._tests[segment].items():
            test.update(_by_class(counts, aspect), window, stake * self._shares[aspect], rng)
        self._total(segment)

    def _total(self, segment: Segment | None) -> None:
        self._log_wealth[segment] = max(t.wealth.total() for t in self._tests[segment].values())


def finding_key(segment: Segment | None) -> str:
    return "drift" if segment is None else f"segment {segment!r}"


def _by_class(counts: Counts, aspect: str) -> Ints:
    cells = counts.cells if counts.weights is None else np.rint(counts.weights.cells[0])
    return np.asarray(cells.sum(axis=_ASPECTS[aspect][0]), np.int64)
