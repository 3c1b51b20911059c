"""Alerts wait in the ledger until every channel has taken them."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field

from conformal_monitor.alerts.channels import Alert, channels, deliver
from conformal_monitor.core.errors import warn
from conformal_monitor.core.history import Event
from conformal_monitor.loop.state import BaselineState, PendingAlert, State
from conformal_monitor.settings.combined import Settings

_MOST_PENDING = 100


@dataclass
class LedgerOutbox:
    """One run's alerts. A channel that fails rests until the next run.

    ``fill_link`` puts in place what an alert's link opens, just before the alert is sent.
    """

    name: str
    settings: Settings
    link: Callable[[BaselineState], str | None]
    fill_link: Callable[[str], None]
    _failed: set[str] = field(default_factory=set)

    def queue(self, state: State, event: Event, about: BaselineState) -> None:
        if not channels(self.settings):
            return
        content = [self.name, state.baselines_made, event.kind, event.window, event.message]
        identity = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
        what = event.version, event.kind, event.window, event.message
        alert = Alert(identity, self.name, *what, self.link(about), event.details)
        state.outbox.append(PendingAlert(alert=alert.to_dict()))
        if len(state.outbox) > _MOST_PENDING:
            oldest = Alert.from_dict(state.outbox.pop(0).alert)
            warn(
                f"{_MOST_PENDING} alerts are undelivered, so the oldest ({oldest.kind}, window "
                f"{oldest.window}) will not be tried again. It stays in the report. "
                "Repair the channel."
            )

    def deliver(self, state: State, lock: Callable[[], object], save: Callable[[], None]) -> None:
        """In order, and noted in the ledger after each."""
        wanted = channels(self.settings)
        for pending in list(state.outbox) if wanted else []:
            alert = Alert.from_dict(pending.alert)
            for channel in wanted:
                if channel in pending.delivered_to or channel in self._failed:
                    continue
                lock()
                if alert.link is not None:
                    self.fill_link(alert.link)
                if (reason := deliver(alert, channel, self.settings)) is not None:
                    self._failed.add(channel)
                    warn(
                        f"Alert {alert.id} ({alert.kind}) did not reach {channel}: {reason}. "
                        "The next run tries again."
                    )
                    continue
                pending.delivered_to.append(channel)
                if not set(wanted) <= set(pending.delivered_to):
                    save()
            if set(wanted) <= set(pending.delivered_to):
                state.outbox.remove(pending)
                save()
