"""One setting of a sweep."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.ssbc import Request, check_share
from conformal_monitor.core.table import Table
from conformal_monitor.planning.limits import Certificate, Constraint


@dataclass(frozen=True, eq=False)
class Setting:
    """An alpha and a delta for each class, with the table that they gave in a sweep.

    Being picked from many flatters both its rates and its thresholds. ``certify`` removes that.
    """

    table: Table
    _sample: Sample
    _requests: tuple[Request, ...]
    _limits: tuple[Constraint, ...] = ()

    @property
    def alpha(self) -> dict[Label, float]:
        return {c: r.alpha for c, r in zip(self.table.classes, self._requests, strict=True)}

    @property
    def delta(self) -> dict[Label, float]:
        return {c: r.delta for c, r in zip(self.table.classes, self._requests, strict=True)}

    @cached_property
    def audit(self) -> Audit:
        """The sweep's rule and table as a proxy: rates, regime and envelopes to plan with."""
        return Audit(self._sample.calibrate(self._requests, self._too_rare), self.table, None)

    def certify(
        self, proba: Any, y: Any, *, audit_share: float = 0.5, level: float = 0.95, seed: int = 0
    ) -> Certificate:
        """Calibrate, audit and check the limits on rows that the sweep never saw.

        The result's ``audit`` is ready for :func:`save_model` and :func:`log_model`.
        """
        fresh = Sample.of(proba, y, self.table.classes, self._sample.own_scores)
        calibration, kept = split_rows(fresh.codes, check_share("audit_share", audit_share), seed)
        rule = fresh.take(calibration).calibrate(self._requests, self._too_rare)
        audit = rule.audit(fresh.values[kept], fresh.labels[kept])
        return Certificate.of(audit, self._limits, level)

    def __repr__(self) -> str:
        rates = ", ".join(
            f"{kpi} {self.table.rate(kpi):.1%}" for kpi in ("deferral", "wrong_singleton")
        )
        return f"<Setting alpha={self.alpha}, delta={self.delta}: {rates} (a planning aid)>"

    @property
    def _too_rare(self) -> list[Label]:
        # Only always_include lets such a class into a sweep.
        own = zip(self.table.classes, self._requests, self._sample.sorted_scores, strict=True)
        return [label for label, request, scores in own if not request.rank(len(scores))]
