"""Options for reports and diagnosis."""

from conformal_monitor.settings.section import Section


class ReportingSettings(Section):
    """Reports and diagnosis"""
