"""All options as one object, with readable errors."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from conformal_monitor.core.errors import InputError
from conformal_monitor.settings.calibration import CalibrationSettings
from conformal_monitor.settings.log import LogSettings
from conformal_monitor.settings.monitoring import (
    BacktestSettings,
    MonitoringSettings,
    PromotionSettings,
)
from conformal_monitor.settings.operations import OperationsSettings
from conformal_monitor.settings.planning import PlanningSettings
from conformal_monitor.settings.reporting import ReportingSettings
from conformal_monitor.settings.windows import WindowSettings


class Settings(
    LogSettings,
    WindowSettings,
    CalibrationSettings,
    MonitoringSettings,
    PromotionSettings,
    OperationsSettings,
    ReportingSettings,
    PlanningSettings,
    BacktestSettings,
):
    """One model's options."""


def make_settings(**options: Any) -> Settings:
    refuse_unknown(options)
    try:
        return Settings(**options)
    except ValidationError as error:
        raise InputError(_explain(error)) from None


def refuse_unknown(keys: Iterable[str], where: str = "", also: Iterable[str] = ()) -> None:
    known = [*Settings.model_fields, *also]
    for key in keys:
        if key not in known:
            swapped_letters = [name for name in known if sorted(name) == sorted(key.lower())]
            nearest = get_close_matches(key.lower(), swapped_letters or known, n=1, cutoff=0)[0]
            raise InputError(f"Unknown option {key!r}{where}. Did you mean {nearest!r}?")


def _explain(error: ValidationError) -> str:
    # Values are left out: a wrong one may still be a secret.
    problems = error.errors()
    own = [problem for problem in problems if problem["type"] == "value_error"]
    problem = (own or problems)[0]
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if not problem["loc"]:
        return f"{reason}."
    name = str(problem["loc"][0])
    meaning = "" if own else f" ({Settings.model_fields[name].description})"
    return f"Option {name!r} is not valid. {reason}.{meaning}"
