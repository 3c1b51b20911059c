"""Options for the evidence and for recalibration."""

from conformal_monitor.settings.section import Section


class MonitoringSettings(Section):
    """Evidence and recalibration"""
