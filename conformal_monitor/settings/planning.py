"""Options for costs and planning."""

from conformal_monitor.settings.section import Section


class PlanningSettings(Section):
    """Costs"""
