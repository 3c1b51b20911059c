"""The ``audit`` command's job as a flow run."""

from collections.abc import Callable

from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.flows.attended import as_flow_run
from conformal_monitor.flows.names import AUDIT_FLOW
from conformal_monitor.flows.steps import Steps
from conformal_monitor.jobs.audit import AuditResult, run_audit
from conformal_monitor.settings.combined import Settings


def audit_with_prefect(
    name: str,
    settings: Settings,
    *,
    on_window: Callable[[WindowRecord], None] | None = None,
    on_event: Callable[[Event], None] | None = None,
) -> AuditResult:
    """Work through the whole backlog, recalibrating on the way, even if Prefect is down."""
    steps = Steps(name, settings)
    return as_flow_run(
        AUDIT_FLOW,
        name,
        steps,
        work=lambda: steps.audit(inline=True, on_window=on_window, on_event=on_event),
        plain=lambda: run_audit(name, settings, on_window=on_window, on_event=on_event),
    )
