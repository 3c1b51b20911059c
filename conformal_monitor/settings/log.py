"""Options that say where the rows are and how to read them."""

from conformal_monitor.settings.section import Section


class LogSettings(Section):
    """The data"""
