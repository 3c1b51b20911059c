"""Telling people that monitoring itself has stopped working, and that it works again.

The ledger cannot queue these alerts, because MLflow may be what is down.
"""

import json
import os
from collections.abc import Mapping
from uuid import uuid4

from prefect.logging import get_logger
from prefect.variables import Variable
from pydantic import BaseModel

from conformal_monitor.alerts.channels import Alert, channels, deliver, send_heartbeat
from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.core.wording import redacted
from conformal_monitor.flows.client import TAG, slug
from conformal_monitor.settings.file import Config
from conformal_monitor.settings.operations import OperationsSettings

# How flow runs inherit the channels that were configured when `serve` started.
_LAST_GOOD_CHANNELS = "_CONFORMAL_MONITOR_CHANNELS"
# A Prefect variable holds 5,000 characters of JSON, in which one character can take twelve.
_LONGEST_REASON = 350

_log = get_logger("conformal_monitor")


class Outage(BaseModel):
    """One spell of failure. Each channel hears once of its start, and once of its end."""

    format_version: int = 1
    id: str
    reason: str
    link: str | None = None
    told: list[str] = []

    @classmethod
    def begin(cls, reason: str, link: str | None = None) -> "Outage":
        return cls(id=uuid4().hex[:20], reason=reason[:_LONGEST_REASON].rstrip(". "), link=link)

    def report(self, name: str, settings: OperationsSettings) -> None:
        message = (
            f"Monitoring has stopped: {self.reason}. No window is lost; "
            "the first run that works catches up."
        )
        alert = Alert(self.id, name, None, "failed", None, message, self.link)
        untold = [channel for channel in channels(settings) if channel not in self.told]
        self.told += [channel for channel in untold if _sent(alert, channel, settings)]

    def end(self, name: str, settings: OperationsSettings, message: str) -> bool:
        """Whether everyone who heard of the start has now heard of the end."""
        alert = Alert(f"{self.id}-over", name, None, "recovered", None, message)
        told = [channel for channel in self.told if channel in channels(settings)]
        self.told = [channel for channel in told if not _sent(alert, channel, settings)]
        return not self.told


def describe(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, ConformalMonitorError):
        return redacted(str(error))
    from_mlflow = type(error).__module__.startswith("mlflow.")
    return redacted(f"{'MLflow failed' if from_mlflow else type(error).__name__}: {error}")


def report_failure(name: str, config: str, reason: str, link: str | None) -> None:
    if (outage := _stored_outage(name)) is None:
        outage = Outage.begin(reason, link and redacted(link))
        # Stored first, so that an alert which has to be repeated keeps its id.
        _store(name, outage)
    outage.report(name, _channels(name, config))
    _store(name, outage)


def report_success(name: str, config: str) -> None:
    settings = _channels(name, config)
    if reason := send_heartbeat(settings):
        _log.warning("The heartbeat of %s was not delivered: %s.", name, reason)
    if (outage := _stored_outage(name)) is None:
        return
    if outage.end(name, settings, "Monitoring works again."):
        Variable.unset(_variable(name))
    else:
        _store(name, outage)


def remember_channels(models: Mapping[str, OperationsSettings]) -> None:
    """So that an edit which breaks the config file can still be reported."""
    os.environ[_LAST_GOOD_CHANNELS] = json.dumps(
        {
            name: {
                "webhook": settings.webhook and settings.webhook.get_secret_value(),
                "notify": [target.get_secret_value() for target in settings.notify],
            }
            for name, settings in models.items()
        }
    )


def _channels(name: str, config: str) -> OperationsSettings:
    try:
        return Config.load(config).settings(name)
    except InputError:
        remembered = json.loads(os.environ.get(_LAST_GOOD_CHANNELS, "{}"))
        if name not in remembered:
            _log.warning("Nobody is alerted, since the channels are in the unusable %s.", config)
        return OperationsSettings(**remembered.get(name, {}))


def _sent(alert: Alert, channel: str, settings: OperationsSettings) -> bool:
    if reason := deliver(alert, channel, settings):
        _log.warning("Alert %s (%s) did not reach %s: %s.", alert.id, alert.kind, channel, reason)
    return reason is None


def _variable(name: str) -> str:
    return f"conformal-monitor-failing-{slug(name)}"


def _stored_outage(name: str) -> Outage | None:
    stored = Variable.get(_variable(name))
    return None if stored is None else Outage.model_validate(stored)


def _store(name: str, outage: Outage) -> None:
    Variable.set(_variable(name), outage.model_dump(), tags=[TAG], overwrite=True)
