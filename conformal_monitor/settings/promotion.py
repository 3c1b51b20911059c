"""Options for the ledger, and for putting a new version into service."""

from typing import Literal

from conformal_monitor.settings.section import Section, option


class PromotionSettings(Section):
    """Promotion and the ledger"""

    promotion: Literal["automatic", "manual"] = option(
        "automatic",
        "Whether a challenger that passes its gate becomes @champion or awaits promote.",
    )
    full_check: bool = option(
        False, "Look for changed rows in every audited window, not only in the latest ones."
    )
    fail_on: Literal["drift", "breach"] | None = option(
        None,
        "End the audit command with exit code 3 if this status, or a worse one, is reached.",
        example="breach",
    )
