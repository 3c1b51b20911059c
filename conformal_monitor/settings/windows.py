"""Options that cut a log into windows."""

from conformal_monitor.settings.section import Section


class WindowSettings(Section):
    """Windows"""
