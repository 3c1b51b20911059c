"""Alerts wait in the ledger until every channel has taken them."""

import hashlib
import json
from collections.abc import Callable

from conformal_monitor.alerts.channels import Alert, channels, deliver
from conformal_monitor.core.errors import warn
from conformal_monitor.core.history import Event
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.format import PendingAlert, State

_MOST_PENDING = 100


def queue(state: State, name: str, event: Event, link: str | None, settings: Settings) -> None:
    if not channels(settings):
        return
    content = [name, state.baselines_made, event.kind, event.window, event.message]
    identity = hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
    alert = Alert(
        identity, name, event.version, event.kind, event.window, event.message, link, event.details
    )
    state.outbox.append(PendingAlert(alert=alert.to_dict()))
    if len(state.outbox) > _MOST_PENDING:
        oldest = Alert.from_dict(state.outbox.pop(0).alert)
        warn(
            f"{_MOST_PENDING} alerts are undelivered, so the oldest ({oldest.kind}, window "
            f"{oldest.window}) will not be tried again. It stays in the report. Mend the channel."
        )


def send(
    state: State,
    settings: Settings,
    failed: set[str],
    lock: Callable[[], object],
    save: Callable[[], None],
) -> None:
    """Deliver in order. A channel that fails joins ``failed`` and rests until the next run."""
    wanted = channels(settings)
    for pending in list(state.outbox) if wanted else []:
        alert = Alert.from_dict(pending.alert)
        for channel in wanted:
            if channel in pending.delivered_to or channel in failed:
                continue
            lock()
            if (reason := deliver(alert, channel, settings)) is not None:
                failed.add(channel)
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
