"""The ``conformal_monitor`` flavor, as it is loaded and served.

Stored models name this module as their loader, so it must never move. With ``core`` it makes up
the runtime that travels inside each model, and may import only NumPy, SciPy, pandas and MLflow.
"""

from pathlib import Path

from conformal_monitor.tracking.flavor.model import ConformalModel, load_model
from conformal_monitor.tracking.flavor.origin import uri_being_loaded

__all__ = ["ConformalModel", "load_model"]


def _load_pyfunc(path: str) -> ConformalModel:
    model = ConformalModel(Path(path), uri_being_loaded())
    model.load_base()  # a server must fail when it starts, not at its first request
    return model
