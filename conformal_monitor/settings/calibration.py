"""Options for registering a model."""

from conformal_monitor.settings.section import Section


class CalibrationSettings(Section):
    """Calibration"""
