"""Which options each verb acts on. Its flags and its Python keywords are both made from this."""

from conformal_monitor.settings.calibration import CalibrationSettings
from conformal_monitor.settings.log import LogSettings
from conformal_monitor.settings.monitoring import (
    BacktestSettings,
    MonitoringSettings,
    PromotionSettings,
)
from conformal_monitor.settings.planning import PlanningSettings
from conformal_monitor.settings.reporting import ReportingSettings
from conformal_monitor.settings.section import Section
from conformal_monitor.settings.windows import WindowSettings


def names(*wanted: type[Section] | str) -> tuple[str, ...]:
    """Each section's options and each named one, once."""
    each = ([part] if isinstance(part, str) else part.model_fields for part in wanted)
    return tuple(dict.fromkeys(name for part in each for name in part))


_ALERTS = ("webhook", "notify", "mlflow_ui")
_CHOICE = ("best", "alphas", "deltas", "budgets", "costs")
_PROMISE = (
    *("alpha", "delta", "class_window", "method", "joint_delta"),
    *("always_include", "audit_share", "leave_one_out"),
)

REGISTER = names(
    LogSettings,
    CalibrationSettings,
    *("unit", "every", "rows", "seed", "store_features", "diagnosis_rows", "segments"),
    *_CHOICE,
)
AUDIT = names(
    LogSettings,
    WindowSettings,
    MonitoringSettings,
    PromotionSettings,
    ReportingSettings,
    PlanningSettings,
    *_ALERTS,
    "stale_after",
    "experiment",
)
BACKTEST = names(
    BacktestSettings, LogSettings, WindowSettings, *_PROMISE, MonitoringSettings, *_CHOICE
)
DECIDE = names(*_ALERTS)
REBASELINE = names(MonitoringSettings, *_ALERTS)
