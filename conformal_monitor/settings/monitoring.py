"""Options for the evidence, recalibration and promotion, live or in a backtest."""

from datetime import timedelta
from typing import TYPE_CHECKING, Literal

from pydantic import field_validator

from conformal_monitor.settings.section import Section, option
from conformal_monitor.settings.windows import Length, WindowSettings

if TYPE_CHECKING:
    from conformal_monitor.core.audit import Audit
    from conformal_monitor.core.formats import Json
    from conformal_monitor.core.monitor import Monitor


class MonitoringSettings(Section):
    """Evidence and recalibration"""

    false_alarm: float = option(
        0.05, "The chance of any false alert, ever, against one baseline.", gt=0, lt=1
    )
    unit: Literal["auto", "row", "window"] = option(
        "auto",
        "What is taken as exchangeable. 'row' is exact if rows are independent; 'window' allows "
        "each day its own luck. 'auto' takes rows only for windows of rows whose reference looks "
        "independent.",
    )
    alarm: Literal["evidence", "envelope"] = option(
        "evidence",
        "What raises alerts. 'envelope' fires on any window outside its envelopes, and so "
        "gives a false alert within a few windows.",
    )
    budgets: dict[str, float] = option(
        {},
        "A KPI's limit, as KPI=RATE or KPI:CLASS=RATE: a floor for coverage, singleton and "
        "purity, and a ceiling for the others.",
        example={"deferral": 0.4},
    )
    recalibrate: Literal["breach", "drift", "track", "never"] = option(
        "breach",
        "What leads to new thresholds: a class that breaks its promise or owes too many misses; "
        "any drift too; every window, for streams that never stand still; or nothing.",
    )
    recalibration_rows: int | None = option(
        None,
        "The labelled rows that a recalibration waits for. By default half as many as were "
        "registered, and at most 5,000.",
        example=1000,
        ge=1,
    )
    fresh_only: bool = option(
        False, "Recalibrate only on rows after the alarm: slower, but the new promise is exact."
    )
    repay: bool = option(
        True,
        "From the second recalibration on, serve more cautious thresholds until the excess "
        "misses are made up for.",
    )
    cool_down: int = option(
        0, "The windows that a recalibrated version serves before it can be replaced.", ge=0
    )
    retry_after: int | None = option(
        None,
        "Try again this many windows after a candidate was refused. By default, do not.",
        example=10,
        ge=1,
    )
    seed: int = option(0, "Fixes every split and every random number.", ge=0)

    @field_validator("budgets")
    @classmethod
    def _known_kpis(cls, budgets: dict[str, float]) -> dict[str, float]:
        if budgets:
            from conformal_monitor.core.kpi import resolve_kpi
            from conformal_monitor.core.ssbc import check_share

            for name, bound in budgets.items():
                check_share(f"The budget for {resolve_kpi(name).key}", bound)
        return budgets

    @property
    def span(self) -> timedelta | int | None:
        """The length of a window, where the options for windows are among these."""
        if not isinstance(self, WindowSettings):
            return None
        return timedelta(seconds=Length.parse(self.every).seconds) if self.every else self.rows

    def monitor(self, audit: "Audit", state: "Json | None" = None) -> "Monitor":
        from conformal_monitor.core.monitor import Monitor

        return Monitor(
            audit,
            self.false_alarm,
            self.seed,
            budgets=self.budgets,
            alarm=self.alarm,
            unit=self.unit,
            span=self.span,
            state=state,
        )


class PromotionSettings(Section):
    """Promotion and the ledger"""

    promotion: Literal["automatic", "manual"] = option(
        "automatic",
        "Whether a challenger that passes its gate becomes @champion or awaits promote.",
    )
    full_check: bool = option(
        False, "Look for changed rows in every audited window, not only in the latest ones."
    )
    fail_on: Literal["drift", "breach"] | None = option(
        None,
        "End the audit command with exit code 3 if this status, or a worse one, is reached.",
        example="breach",
    )


class BacktestSettings(Section):
    """Backtest"""

    reference_rows: int | None = option(
        None, "The first rows of the history, which calibrate and audit.", example=2000, ge=2
    )
