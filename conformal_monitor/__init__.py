"""Keep a deployed classifier honest.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
``import conformal_monitor`` loads none of MLflow, Prefect and Evidently.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from conformal_monitor._version import __version__

if TYPE_CHECKING:
    from conformal_monitor.api import audit as audit
    from conformal_monitor.api import backtest as backtest
    from conformal_monitor.api import history as history
    from conformal_monitor.api import log_model as log_model
    from conformal_monitor.api import promote as promote
    from conformal_monitor.api import rebaseline as rebaseline
    from conformal_monitor.api import recalibrate as recalibrate
    from conformal_monitor.api import register as register
    from conformal_monitor.api import report as report
    from conformal_monitor.api import rollback as rollback
    from conformal_monitor.api import save_model as save_model
    from conformal_monitor.api import status as status
    from conformal_monitor.core.audit import Audit as Audit
    from conformal_monitor.core.calibration import calibrate as calibrate
    from conformal_monitor.core.errors import ConformalMonitorError as ConformalMonitorError
    from conformal_monitor.core.errors import ConformalMonitorWarning as ConformalMonitorWarning
    from conformal_monitor.core.errors import InfeasibleError as InfeasibleError
    from conformal_monitor.core.errors import InputError as InputError
    from conformal_monitor.core.kpi import KPI as KPI
    from conformal_monitor.core.monitor import Monitor as Monitor
    from conformal_monitor.core.picking import pick_labels as pick_labels
    from conformal_monitor.core.policy import Policy as Policy
    from conformal_monitor.core.rule import Rule as Rule
    from conformal_monitor.core.ssbc import ssbc as ssbc
    from conformal_monitor.planning.costs import Costs as Costs
    from conformal_monitor.planning.delay import detection_delay as detection_delay
    from conformal_monitor.planning.leave_one_out import leave_one_out as leave_one_out
    from conformal_monitor.planning.polygon import cost_polygon as cost_polygon
    from conformal_monitor.planning.sizing import level_map as level_map
    from conformal_monitor.planning.sizing import rows_needed as rows_needed
    from conformal_monitor.planning.sweep import sweep as sweep
    from conformal_monitor.reporting.evidently.metrics import ConformalKPI as ConformalKPI
    from conformal_monitor.reporting.evidently.metrics import ConformalPreset as ConformalPreset
    from conformal_monitor.tracking.flavor import load_model as load_model

_HOMES = {
    "Audit": "core.audit",
    "ConformalKPI": "reporting.evidently.metrics",
    "ConformalMonitorError": "core.errors",
    "ConformalMonitorWarning": "core.errors",
    "ConformalPreset": "reporting.evidently.metrics",
    "Costs": "planning.costs",
    "InfeasibleError": "core.errors",
    "InputError": "core.errors",
    "KPI": "core.kpi",
    "Monitor": "core.monitor",
    "Policy": "core.policy",
    "Rule": "core.rule",
    "audit": "api",
    "backtest": "api",
    "calibrate": "core.calibration",
    "cost_polygon": "planning.polygon",
    "detection_delay": "planning.delay",
    "history": "api",
    "leave_one_out": "planning.leave_one_out",
    "level_map": "planning.sizing",
    "load_model": "tracking.flavor",
    "log_model": "api",
    "promote": "api",
    "rebaseline": "api",
    "pick_labels": "core.picking",
    "recalibrate": "api",
    "register": "api",
    "report": "api",
    "rollback": "api",
    "rows_needed": "planning.sizing",
    "save_model": "api",
    "ssbc": "core.ssbc",
    "status": "api",
    "sweep": "planning.sweep",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
