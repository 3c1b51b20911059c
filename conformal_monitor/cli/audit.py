"""``conformal-monitor audit``."""

import typer

from conformal_monitor.cli.options import AsJson, Name, Options, with_options
from conformal_monitor.cli.output import notice, progress, say, wrapped
from conformal_monitor.cli.prefect_api import prefect_api_configured
from conformal_monitor.settings import verbs


@with_options(*verbs.AUDIT)
def audit(name: Name, options: Options, as_json: AsJson = False) -> None:
    """Audit every closed window that the ledger does not hold yet, and act on a breach."""
    settings = options.settings(name)
    with progress(f"Auditing {name}") as doing:
        from conformal_monitor.cli.ledger_output import LedgerPrinter

        printer = LedgerPrinter(as_json, lambda n: doing(f"Auditing {name} after window {n}"))
        if prefect_api_configured():
            from conformal_monitor.flows.runs import audit_with_prefect

            result = audit_with_prefect(name, settings, printer)
        else:
            from conformal_monitor.jobs.audit import run_audit

            result = run_audit(name, settings, observer=printer)
    count = len(result.windows)
    lines = [f"{count:,} new window{'s' * (count != 1)}." if count else "No new closed window."]
    lines += [f"The status is {result.standing}.", result.caveat]
    tell = notice if as_json else say
    tell(wrapped(" ".join(lines)))
    if about_labels := result.about_labels:
        tell(wrapped(about_labels))
    if result.link:
        tell(result.link)
    if settings.fail_on and result.status in (settings.fail_on, "breach"):
        raise typer.Exit(3)
