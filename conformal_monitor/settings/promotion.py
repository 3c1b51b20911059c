"""Options for putting a new version into service."""

from typing import Literal

from conformal_monitor.settings.section import Section, option


class PromotionSettings(Section):
    """Promotion"""

    promotion: Literal["automatic", "manual"] = option(
        "automatic",
        "Whether a challenger that passes its gate becomes @champion or awaits promote.",
    )
