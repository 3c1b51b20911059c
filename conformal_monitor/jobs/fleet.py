"""All models at once: one page, Prometheus metrics, and a table of their windows."""

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from mlflow import MlflowClient

from conformal_monitor.core.errors import ConformalMonitorError, InputError, warn
from conformal_monitor.core.history import History
from conformal_monitor.core.wording import counted
from conformal_monitor.jobs.report import ARTIFACT
from conformal_monitor.loop.overview import LoggedReport
from conformal_monitor.reporting import fleet as fleet_view
from conformal_monitor.reporting.fleet import Link
from conformal_monitor.reporting.layout import write_page
from conformal_monitor.reporting.pages import monitoring_page
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.overviews import read_fleet
from conformal_monitor.tracking.ledger.reader import monitored_names, read_summary
from conformal_monitor.tracking.registry.platforms import (
    artifact_page,
    has_pages,
    model_page,
    run_page,
)
from conformal_monitor.tracking.registry.store import connect

_WINDOWS_IN_A_PAGE = 100


def write_fleet_report(output: Path, settings: Settings, pages: int, last: int | None) -> str:
    """The page of all models, with the reports of the worst ``pages`` in a folder beside it.

    The other models link to MLflow. Returns the page's headline.
    """
    fleet, client = read_fleet(), connect()
    names = fleet_view.worst_first(fleet)
    links = {name: _in_mlflow(client, name, fleet.reports.get(name), settings) for name in names}
    folder = f"{output.stem}-models"
    for name in [name for name in names if name in fleet.models][:pages]:
        try:
            page = monitoring_page(read_summary(name, last or _WINDOWS_IN_A_PAGE).history)
        except ConformalMonitorError as error:
            warn(f"Model {name!r} has no report of its own. {error}")
            continue
        write_page(page, output.parent / folder / _file_name(name))
        links[name] = Link(quote(f"{folder}/{_file_name(name)}"), "current report")
    about = ""
    if len(fleet.models) > pages:
        local = not has_pages(client) and not settings.mlflow_ui
        about = (
            f"Current reports were written for the first {counted(pages, 'model')}; `--pages` "
            "changes that number. The others link to their last report in MLflow, or without one "
            f"to the registry{', so mlflow ui must be running' * local}."
        )
    write_page(fleet_view.fleet_page(fleet, links, about), output)
    return fleet_view.headline(fleet)


def prometheus_metrics(name: str | None) -> str:
    from conformal_monitor.reporting.prometheus import prometheus_text

    fleet = read_fleet(name)
    for unreadable, reason in fleet.unreadable.items():
        warn(f"Model {unreadable!r} cannot be read. {reason}")
    return prometheus_text(fleet)


def export_windows(names: list[str], output: Path, last: int | None) -> int:
    """The windows of these models, or of all. The file appears whole, for jobs that load it."""
    from conformal_monitor.reporting.tidy import write_windows

    if (ending := output.suffix.lower()) not in (".parquet", ".csv"):
        raise InputError(f"Cannot tell the format of {output}. End --output in .parquet or .csv.")
    draft = output.with_name(f".{output.name}.{os.getpid()}")
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        try:
            windows = write_windows(_histories(names, last), draft, as_csv=ending == ".csv")
            draft.replace(output)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {output} ({error}). Give another --output.") from error
    return windows


def _in_mlflow(
    client: MlflowClient, name: str, report: LoggedReport | None, settings: Settings
) -> Link:
    page: str | None = model_page(client, name)
    opens = "registry"
    if report is not None:
        page = artifact_page(run_page(client, report.experiment, report.run), ARTIFACT)
        opens = f"report at window {report.window:,}"
    return Link(settings.for_browsers(page) or "", opens)


def _histories(names: list[str], last: int | None) -> Iterator[History]:
    for name in dict.fromkeys(names or monitored_names()):
        try:
            yield read_summary(name, last).history
        except ConformalMonitorError as error:
            if names:
                raise
            warn(f"Model {name!r} is left out. {error}")


def _file_name(name: str) -> str:
    """Safe on any file system, also one that ignores case."""
    plain = re.sub(r"[^a-z0-9]+", "-", name.lower())[:60].strip("-")
    return f"{plain or 'model'}-{hashlib.sha256(name.encode()).hexdigest()[:8]}.html"
