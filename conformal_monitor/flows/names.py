"""What a model is called in Prefect, whose names allow fewer characters than MLflow's."""

import hashlib
import re

from conformal_monitor.settings.file import DEFAULT_PATH

AUDIT_FLOW = "conformal-monitor-audit"
RECALIBRATION_FLOW = "conformal-monitor-recalibration"
DEFAULT_CONFIG = str(DEFAULT_PATH)
TAG = "conformal-monitor"


def slug(name: str) -> str:
    """The name itself if every part of Prefect accepts it, else one that no other model has."""
    plain = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[:60]
    if plain == name:
        return name
    return f"{plain or 'model'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
