"""Windows as snapshots in an Evidently workspace, with a dashboard that charts them."""

import uuid
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

import pandas as pd
from evidently import Report
from evidently.sdk.models import DashboardModel, DashboardTabModel, PanelMetric, ProjectModel
from evidently.sdk.panels import line_plot_panel
from evidently.ui.storage.local.base import LocalState

from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.wording import kpi_title
from conformal_monitor.reporting.evidently.metrics import ConformalKPI, preset_kpis
from conformal_monitor.reporting.evidently.text import inert

_PARTS = {"rate": "observed", "low": "envelope, low", "high": "envelope, high"}
_NAMESPACE = uuid.UUID("0c0f4a1e-6d5b-4c57-9d0e-3b7a1f52c8e4")


def write_windows(folder: str, name: str, records: Sequence[WindowRecord]) -> None:
    """Ids derive from the name and the window, so writing a window again replaces it."""
    workspace, project = LocalState(folder), uuid.uuid5(_NAMESPACE, name)
    workspace.location.makedirs("")
    if project not in workspace.list_projects() or not workspace.read_dashboard(project).tabs:
        about = "KPIs by window against their 95% envelopes, from conformal-monitor."
        workspace.write_project(ProjectModel(id=project, name=inert(name), description=about))
        workspace.write_dashboard(project, _dashboard(records[0].verdict.table.classes))
    previous, time = uuid.uuid5(project, str(records[0].number - 1)), datetime.min
    with suppress(FileNotFoundError):  # the first window to be written
        time = workspace.read_snapshot(project, previous).timestamp
    for record in records:
        time = _timestamp(record, time)
        snapshot = _snapshot(record, time).to_snapshot_model()
        workspace.write_snapshot(project, uuid.uuid5(project, str(record.number)), snapshot)


def _snapshot(record: WindowRecord, time: datetime) -> Any:
    verdict = record.verdict
    metrics = [
        ConformalKPI(verdict.audit, kpi, part=part, _table_of=lambda _: verdict.table)
        for kpi in preset_kpis(verdict.table.classes)
        if verdict.table.count(kpi)[1]
        for part in _PARTS
    ]
    # The rows are gone by now, and the metrics read the window's table in their place.
    return Report(metrics, include_tests=True).run(
        pd.DataFrame({"window": [record.number]}),
        timestamp=time,
        metadata={"window": str(record.number), "version": str(record.version)},
        tags=[str(verdict.status)],
        name=f"Window {record.number}",
    )


def _timestamp(record: WindowRecord, before: datetime) -> datetime:
    if isinstance(record.end, str):
        return datetime.fromisoformat(record.end).replace(tzinfo=None)
    # Windows of rows have no time. The dashboard orders them by it, and shows whole seconds.
    return max(datetime.now(UTC).replace(tzinfo=None), before + timedelta(seconds=1))


def _dashboard(classes: Sequence[Label]) -> Any:
    panels = [
        line_plot_panel(
            title=inert(kpi_title(kpi.name, kpi.label)),
            size="half",
            values=[
                PanelMetric(
                    legend=legend,
                    metric=ConformalKPI.__name__,
                    metric_labels={"kpi": inert(kpi.key), "part": part},
                )
                for part, legend in _PARTS.items()
            ],
        )
        for kpi in preset_kpis(classes)
    ]
    tab = DashboardTabModel(title="KPIs", panels=[panel.id for panel in panels])
    return DashboardModel(tabs=[tab], panels=panels)
