"""The ``recalibrate`` command's job as a flow run."""

from conformal_monitor.flows.attended import as_flow_run
from conformal_monitor.flows.names import RECALIBRATION_FLOW
from conformal_monitor.flows.steps import Steps
from conformal_monitor.jobs.recalibrate import Decision, run_recalibration
from conformal_monitor.settings.combined import Settings


def recalibrate_with_prefect(name: str, settings: Settings, *, force: bool = False) -> Decision:
    steps = Steps(name, settings)
    return as_flow_run(
        RECALIBRATION_FLOW,
        name,
        steps,
        work=lambda: steps.recalibrate(force=force),
        plain=lambda: run_recalibration(name, settings, force=force),
    )
