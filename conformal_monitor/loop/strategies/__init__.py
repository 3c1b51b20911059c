"""When thresholds change, and to what. A strategy reads no rows and stores nothing itself."""

from conformal_monitor.core.formats import Json
from conformal_monitor.loop.strategies.account import Account
from conformal_monitor.loop.strategies.base import Strategy
from conformal_monitor.loop.strategies.frozen import Frozen
from conformal_monitor.loop.strategies.tracking import Tracking
from conformal_monitor.settings.monitoring import MonitoringSettings


def open_strategy(settings: MonitoringSettings, stored: Json | None) -> Strategy:
    """Both keep the same account, so the option may change between runs."""
    kind = Tracking if settings.recalibrate == "track" else Frozen
    return kind(settings, Account.from_dict(stored) if stored else Account())
