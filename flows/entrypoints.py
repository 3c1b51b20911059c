"""The flows that prefect.yaml deploys. Change one here with ``with_options``, for example:

audit_all = audit_all.with_options(task_runner=DaskTaskRunner(address=...))
"""

from conformal_monitor.flows.deployed import audit, audit_all, recalibrate

__all__ = ["audit", "audit_all", "recalibrate"]
