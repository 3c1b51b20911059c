"""``conformal-monitor audit``."""

from typing import TYPE_CHECKING

import typer

from conformal_monitor.cli.ledger_output import LedgerPrinter
from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import notice, progress, say, wrapped
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.settings.log import LogSettings
from conformal_monitor.settings.monitoring import MonitoringSettings, PromotionSettings
from conformal_monitor.settings.planning import PlanningSettings
from conformal_monitor.settings.reporting import ReportingSettings
from conformal_monitor.settings.windows import WindowSettings

if TYPE_CHECKING:
    from conformal_monitor.core.history import WindowRecord

AUDIT_OPTIONS = (
    LogSettings,
    WindowSettings,
    MonitoringSettings,
    PromotionSettings,
    ReportingSettings,
    PlanningSettings,
    "webhook",
    "notify",
    "stale_after",
)


@with_options(*AUDIT_OPTIONS)
def audit(name: Name, options: Options, as_json: AsJson = False) -> None:
    """Audit every closed window that the ledger does not hold yet, and act on a breach."""
    settings, printer = options.settings(name), LedgerPrinter(as_json)
    with progress(f"Auditing {name}") as doing:

        def on_window(record: "WindowRecord") -> None:
            printer.window(record)
            doing(f"Auditing {name} after window {record.number}")

        if prefect_api_configured():
            from conformal_monitor.flows.audit import audit_with_prefect

            result = audit_with_prefect(name, settings, on_window=on_window, on_event=printer.event)
        else:
            from conformal_monitor.jobs.audit import run_audit

            result = run_audit(name, settings, on_window=on_window, on_event=printer.event)
    count = len(result.windows)
    lines = [f"{count:,} new window{'s' * (count != 1)}." if count else "No new closed window."]
    lines += [f"The champion's status is {result.standing}.", result.caveat]
    tell = notice if as_json else say
    tell(wrapped(" ".join(lines)))
    if result.link:
        tell(result.link)
    if settings.fail_on and result.status in (settings.fail_on, "breach"):
        raise typer.Exit(3)
