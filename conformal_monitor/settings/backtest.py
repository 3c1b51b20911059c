"""Options for replaying a history."""

from conformal_monitor.settings.section import Section, option


class BacktestSettings(Section):
    """Backtest"""

    reference_rows: int | None = option(
        None, "The first rows of the history, which calibrate and audit.", example=2000, ge=2
    )
