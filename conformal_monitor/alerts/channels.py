"""Deliver one alert to one channel. The ledger keeps what is still to be delivered."""

import logging
import re
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Literal, Self

from conformal_monitor._version import __version__
from conformal_monitor.alerts.secrets import DeliveryError, public_name, resolve, unset_in
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import EventKind
from conformal_monitor.settings.operations import OperationsSettings

AlertKind = EventKind | Literal["failed", "recovered", "test"]

_WEBHOOK = "webhook"
_WEBHOOK_FORMAT = 1
_TIMEOUT_SECONDS = 10
_TOO_LARGE = 413
# For receivers that state no limit. Teams takes this much, PagerDuty and Discord a little more.
_SAFE_LENGTH = 1_000
_SHORTEST_MESSAGE = 60
_AROUND_TITLE = 16  # what Apprise may add to a title that it puts in the body
# Loggers belong to the whole process, so two threads must not divert them at once.
_ONE_SENDER = threading.Lock()

# Apprise turns these levels into colours, and into PagerDuty's severities.
_HEADLINES: dict[str, tuple[str, str]] = {
    "adopted": ("info", "a new version is monitored"),
    "drift": ("warning", "drift"),
    "breach": ("failure", "a promise is broken"),
    "waiting": ("warning", "recalibration waits for rows"),
    "challenger": ("warning", "a challenger awaits promotion"),
    "retrain": ("failure", "needs retraining"),
    "unknown_class": ("warning", "a label is no class of the model"),
    "promoted": ("success", "new champion"),
    "rollback": ("info", "rolled back"),
    "rebaseline": ("success", "new baseline"),
    "stale_rule": ("warning", "servers need a reload"),
    "no_data": ("warning", "data stopped arriving"),
    "data_resumed": ("success", "data arrives again"),
    "changed_rows": ("warning", "audited rows changed"),
    "unlabelled": ("warning", "early sign of drift"),
    "costs": ("warning", "a cheaper policy exists"),
    "failed": ("failure", "monitoring failed"),
    "recovered": ("success", "monitoring works again"),
}


@dataclass(frozen=True)
class Alert:
    """What a person is told. A retry has the same ``id``, so a receiver can drop repeats."""

    id: str
    model: str
    version: int | None
    kind: AlertKind
    window: int | None
    message: str
    link: str | None = None
    details: Json = field(default_factory=dict)

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(**stored)


def channels(settings: OperationsSettings) -> list[str]:
    """Names such as ``webhook`` or ``slack``, which outlast a change of the secret behind them."""
    return list(_targets(settings))


def unset_variables(settings: OperationsSettings) -> list[str]:
    heartbeat = [settings.heartbeat.get_secret_value()] if settings.heartbeat else []
    addresses = [*_targets(settings).values(), *heartbeat]
    return [name for written in addresses for name in unset_in(written)]


def deliver(alert: Alert, channel: str, settings: OperationsSettings) -> str | None:
    """Try once. Returns None if the alert was delivered, or else why not, with no secret."""
    written = _targets(settings).get(channel)
    if written is None:
        return "the channel is no longer configured"
    alert = replace(alert, link=settings.for_browsers(alert.link))
    return _attempt(written, partial(_send, alert, channel))


def send_heartbeat(settings: OperationsSettings) -> str | None:
    """Tell an outside watchdog, if there is one, that a run worked. Returns as ``deliver`` does."""
    if settings.heartbeat is None:
        return None
    return _attempt(settings.heartbeat.get_secret_value(), partial(_request, "GET"))


def _attempt(written: str, send: Callable[[Any], None]) -> str | None:
    try:
        with _ONE_SENDER, _diverted_logs() as logs:
            send(resolve(written))
    except DeliveryError as error:
        return f"{error}{_status_in(logs)}"
    except Exception as error:  # noqa: BLE001
        # A broken channel must not stop an audit, and the error's text may quote the URL.
        return f"sending raised {type(error).__name__}"
    return None


def _targets(settings: OperationsSettings) -> dict[str, str]:
    targets = {_WEBHOOK: settings.webhook.get_secret_value()} if settings.webhook else {}
    seen = Counter([_WEBHOOK])
    for written in dict.fromkeys(target.get_secret_value() for target in settings.notify):
        name = public_name(written)
        seen[name] += 1
        targets[name if seen[name] == 1 else f"{name}-{seen[name]}"] = written
    return targets


def _send(alert: Alert, channel: str, target: Any) -> None:
    level, headline = _HEADLINES.get(alert.kind, ("info", alert.kind))
    title = f"{alert.model}: {headline}"
    if not isinstance(target, str):
        title = _cut(title, _SAFE_LENGTH // 4)
        _send_through_block(target, title, _body(alert, _SAFE_LENGTH - _size(f"{title}\r\n")))
    elif channel == _WEBHOOK:
        _post(alert, target)
    else:
        _send_through_apprise(target, title, alert, level)


def _body(alert: Alert, room: int) -> str:
    """The message is cut before the link and the id are, since they lead to the whole of it."""
    footer = [*filter(None, [alert.link]), f"Alert {alert.id}"]
    while footer and room - _size("\n".join(["", *footer])) < _SHORTEST_MESSAGE:
        del footer[0]
    return "\n".join([_cut(alert.message, room - _size("\n".join(["", *footer]))), *footer])


def _size(text: str) -> int:
    """Some services count bytes, and none counts more."""
    return len(text.encode(errors="replace"))


def _cut(text: str, room: int) -> str:
    if _size(text) <= room:
        return text
    return text.encode(errors="replace")[: max(room - 3, 0)].decode(errors="ignore") + "..."


def _post(alert: Alert, url: str) -> None:
    def post(sent: Alert) -> None:
        payload = {"format_version": _WEBHOOK_FORMAT, **sent.to_dict()}
        _request("POST", url, payload, {"Idempotency-Key": sent.id})

    try:
        post(alert)
    except _TooLargeError:
        post(replace(alert, message=_cut(alert.message, _SAFE_LENGTH), details={}))


class _TooLargeError(DeliveryError):
    pass


def _request(
    method: str, url: str, body: Json | None = None, headers: dict[str, str] | None = None
) -> None:
    import httpx

    headers = {"User-Agent": f"conformal-monitor/{__version__}", **(headers or {})}
    try:
        reply = httpx.request(method, url, json=body, headers=headers, timeout=_TIMEOUT_SECONDS)
    except (httpx.InvalidURL, httpx.UnsupportedProtocol):
        raise DeliveryError("its address is not an http:// or https:// URL") from None
    except httpx.TransportError as error:
        raise DeliveryError(f"the receiver did not answer ({type(error).__name__})") from None
    if not reply.is_success:
        failure = _TooLargeError if reply.status_code == _TOO_LARGE else DeliveryError
        raise failure(f"the receiver answered HTTP {reply.status_code}")


def _send_through_apprise(url: str, title: str, alert: Alert, level: str) -> None:
    from apprise import Apprise, NotifyFormat, OverflowMode

    sender = Apprise()
    if not sender.add(url):
        raise DeliveryError("its address is not a URL that Apprise knows")
    room = sys.maxsize
    for service in sender:
        if service.overflow_mode != OverflowMode.SPLIT:
            # Escaping can still lengthen the text, and then Apprise cuts its end.
            service.overflow_mode = OverflowMode.TRUNCATE
            title = _cut(title, service.title_maxlen or service.body_maxlen // 2)
            shares_room = not service.title_maxlen or service.overflow_amalgamate_title
            room = service.body_maxlen - shares_room * (_size(title) + _AROUND_TITLE)
    body = _body(alert, room)
    if not sender.notify(body, title, notify_type=level, body_format=NotifyFormat.TEXT):
        raise DeliveryError("the service did not accept it")


def _send_through_block(block: Any, title: str, body: str) -> None:
    # Outside this context a block returns normally after a failed send.
    with block.raise_on_failure():
        block.notify(body, title)


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


@contextmanager
def _diverted_logs() -> Iterator[list[str]]:
    """Keep from every handler what the sending libraries log, since that includes URLs."""
    collector = _Collector()
    loggers = [logging.getLogger(name) for name in ("apprise", "httpx", "httpcore", "urllib3")]
    before = [(logger, logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [collector], False
    try:
        yield collector.lines
    finally:
        for logger, handlers, propagate in before:
            logger.handlers, logger.propagate = handlers, propagate


def _status_in(logs: list[str]) -> str:
    """The one part of Apprise's account of a failure that is safe to repeat."""
    found = re.search(r"\berror=([1-5]\d\d)\b", "\n".join(logs))
    return f" (HTTP {found[1]})" if found else ""
