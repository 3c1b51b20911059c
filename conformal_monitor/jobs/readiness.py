"""Finding out before a monitor is left alone that it will work."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

from conformal_monitor.alerts.channels import (
    Alert,
    channels,
    deliver,
    send_heartbeat,
    unset_variables,
)
from conformal_monitor.core.errors import ConformalMonitorError, InputError, warn
from conformal_monitor.data.log import open_log
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import Config
from conformal_monitor.tracking.ledger.reader import champion_version, monitored_names
from conformal_monitor.tracking.ledger.writer import MlflowLedger
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect


def served_models(
    path: Path, names: Sequence[str], flags: Mapping[str, Any]
) -> dict[str, Settings]:
    """Those that were named, or else those in the file, or else the only one registered."""
    config = Config.load(path)
    chosen = list(names or config.models)
    if not chosen and len(chosen := monitored_names()) != 1:
        raise InputError(
            f"{path} names no model, and {len(chosen)} are registered. Give each model that is "
            "to be served a table there: [models.NAME]."
        )
    models = {name: config.settings(name, flags) for name in chosen}
    for name, settings in models.items():
        on_spark = settings.engine == "spark" and (settings.table or settings.query)
        if not (settings.data or on_spark) or not (settings.rows or settings.every):
            raise InputError(
                f"To serve {name!r}, {path} must give its prediction log (data) and its windows "
                "(rows, or time and every)."
            )
    return models


def require_ready(models: Mapping[str, Settings]) -> None:
    """Refuse what no later run could get over. One missing model must not stop the others."""
    for name, settings in models.items():
        if unset := unset_variables(settings):
            raise InputError(
                f"The options of {name!r} use ${{{unset[0]}}}, but that environment variable is "
                "not set. Set it, or remove the address that uses it."
            )
        if not channels(settings):
            warn(f"No alert about {name!r} will be sent: set webhook or notify.")
    client, missing = connect(), []
    for name in models:
        try:
            champion_version(client, name)
        except InputError as error:
            missing.append(error)
    if len(missing) == len(models):
        raise missing[0]
    for problem in missing:
        warn(str(problem))


def try_out(name: str, settings: Settings) -> Iterator[tuple[bool, str]]:
    """Whether each part works, and what was found. The ledger is left as it is."""
    try:
        yield True, f"{name}: {_read_a_window(name, settings)}"
    except ConformalMonitorError as error:
        yield False, f"{name}: {error}"
    alert = Alert(uuid4().hex[:20], name, None, "test", None, "Alerts will arrive here.")
    for channel in channels(settings):
        reason = deliver(alert, channel, settings)
        sent = f"did not reach {channel}: {reason}" if reason else f"reached {channel}"
        yield reason is None, f"{name}: a test alert {sent}."
    if settings.heartbeat:
        reason = send_heartbeat(settings)
        sent = f"was not delivered: {reason}" if reason else "was delivered"
        yield reason is None, f"{name}: a heartbeat {sent}."


def _read_a_window(name: str, settings: Settings) -> str:
    client = connect()
    version = champion_version(client, name)
    rule = registry.read_version(client, name, version).audit.rule
    with open_log(
        settings,
        rule.classes,
        scorer=lambda: registry.scorer(client, name, version),
        position=MlflowLedger(client, name).state().position,
        registered_id=lambda: registry.id_column(client, name, version),
    ) as log:
        windows = log.closed_windows()
        if windows:
            log.count(windows[:1], rule, lambda _: None)
    waiting = f"{len(windows):,} new closed window{'s' * (len(windows) != 1)}"
    return f"version {version} is @champion, and the log has {waiting}."
