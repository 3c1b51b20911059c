"""Options for schedules and alerts."""

from conformal_monitor.settings.section import Section


class OperationsSettings(Section):
    """Schedules and alerts"""
