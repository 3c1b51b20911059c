"""How much a rate varies from window to window, beyond sampling noise. Envelopes allow for it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import stdtrit

from conformal_monitor.core.evidence.wealth import decode, encode
from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats
from conformal_monitor.core.kpi import KPI

if TYPE_CHECKING:
    from conformal_monitor.core.table import Table

_ASSUMED = 0.05  # the correlation of a window's cases, until a few windows have been seen
_STRONGEST = 0.8
_REVOCABLE = 12  # the latest windows, which can still be taken out again
_MOST_CLASSES_FOR_MASKS = 30


@dataclass(frozen=True)
class Variation:
    """The correlation of two cases of one window, by KPI, as learned from so many ``windows``.

    The audit's own rates have averaged over the luck of ``audit_windows``.
    """

    correlations: Mapping[str, float] = field(default_factory=dict, hash=False)
    windows: int = 0
    audit_windows: float = 1

    def of(self, key: str) -> float:
        """A KPI that was not followed is taken to vary like the typical one."""
        if key in self.correlations:
            return self.correlations[key]
        return float(np.median([*self.correlations.values()] or [0]))

    def shrinkage(self, key: str, total: float, windows: float) -> float:
        """The factor on a Beta law's parameters that adds the luck of so many new ``windows``."""
        luck = self.of(key) * (1 / windows + max(1 / self.audit_windows - 1 / (total + 1), 0))
        if not luck:
            return 1.0
        return max(1 / (1 / (total + 3) + luck) - 1, 0.2) / (total + 2)

    def to_dict(self) -> Json:
        return {
            "correlations": list(self.correlations.values()),
            "windows": [self.windows, self.audit_windows],
        }

    @classmethod
    def from_dict(cls, stored: Json, kpis: Sequence[KPI]) -> Self:
        keys = (kpi.key for kpi in kpis)
        return cls(dict(zip(keys, stored["correlations"], strict=True)), *stored["windows"])


INDEPENDENT = Variation()


class Dispersion:
    """Pearson's statistic for some KPIs, gathered window by window around their own mean."""

    def __init__(self, kpis: Sequence[KPI], tables: Iterable["Table"] = ()) -> None:
        self._kpis = kpis
        self._masks: Floats | None = None
        self._sums = np.zeros((5, len(kpis)))  # of 1, n, nn, k and kk / n
        self._earlier = np.zeros((2, len(kpis)))  # another stretch's correlation, and its worth
        self._latest = np.zeros((0, 3, len(kpis)))  # each window's number, k and n
        for table in tables:
            self._sums += _terms(*self._counts(table))

    def add(self, table: "Table", window: int) -> None:
        k, n = self._counts(table)
        self._sums = self._sums + _terms(k, n)
        self._latest = np.vstack([self._latest, [[np.full(len(k), window), k, n]]])[-_REVOCABLE:]

    def forget_since(self, onset: int) -> None:
        """The windows of a change would widen the envelopes that are meant to show it."""
        is_later = self._latest[:, 0, 0] >= onset
        for _, k, n in self._latest[is_later]:
            self._sums = self._sums - _terms(k, n)
        self._sums, self._latest = self._sums * (self._sums[0] > 0), self._latest[~is_later]

    def learn_from(self, other: "Dispersion", most: float = np.inf) -> None:
        """Take in windows of another level, as at ``most`` so many."""
        correlation, freedom = other._estimate()
        self._earlier = np.array(self._with_earlier(correlation, np.minimum(freedom, most)))

    def variation(self, audit_windows: float) -> Variation:
        correlation, freedom = self._estimate()
        doubt = (stdtrit(np.maximum(freedom, 4), 0.975) / 1.96) ** 2
        windows = round(freedom.max()) + bool(freedom.any() or self._sums.any())
        assumed = _ASSUMED * np.exp(-((windows / 5) ** 2))
        found = np.minimum(np.maximum(correlation, 0) * doubt + assumed, _STRONGEST)
        # Two digits keep stored verdicts small.
        rounded = (float(f"{value:.2g}") if value > 1e-9 else 0 for value in found)
        keys = (kpi.key for kpi in self._kpis)
        return Variation(dict(zip(keys, rounded, strict=True)), windows, round(audit_windows, 1))

    def state(self) -> str:
        return encode(np.vstack([self._sums, self._earlier, *self._latest]), "<f8")

    def restore(self, state: str) -> None:
        stored = decode(state, "<f8").reshape(-1, len(self._kpis))
        self._sums, self._earlier = stored[:5], stored[5:7].reshape(self._earlier.shape)
        self._latest = stored[7:].reshape(-1, 3, len(self._kpis))

    def _counts(self, table: "Table") -> Floats:
        if table.weights is not None or len(table.classes) > _MOST_CLASSES_FOR_MASKS:
            return np.array([table.count(kpi) for kpi in self._kpis], dtype=float).T
        if self._masks is None:
            self._masks = np.array([kpi.masks(table.classes) for kpi in self._kpis], dtype=float)
        return np.asarray(np.einsum("ksrc,rc->sk", self._masks, table.counts))

    def _estimate(self) -> tuple[Floats, Floats]:
        windows, n, nn, k, kk_by_n = self._sums
        n, freedom = np.maximum(n, 1), np.maximum(windows - 1, 0)
        variance = k / n * (1 - k / n)
        pearson = np.divide(kk_by_n - k * k / n, variance, out=freedom.copy(), where=variance > 0)
        correlation = (pearson - freedom) / np.maximum(n - nn / n - freedom, 1)
        return self._with_earlier(correlation, freedom)

    def _with_earlier(self, correlation: Floats, worth: Floats) -> tuple[Floats, Floats]:
        earlier, earlier_worth = self._earlier
        total = correlation * worth + earlier * earlier_worth
        return total / np.maximum(worth + earlier_worth, 1e-9), worth + earlier_worth


def _terms(k: Floats, n: Floats) -> Floats:
    return np.array([n > 0, n, n * n, k, k * k / np.maximum(n, 1)])
