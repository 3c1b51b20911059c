"""The reports that a job logs to MLflow runs: before an alert links to one, and as it ends."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context

from mlflow import MlflowClient

from conformal_monitor.core.errors import warn
from conformal_monitor.jobs.optional import optional_step
from conformal_monitor.jobs.report import log_report
from conformal_monitor.reporting.pages import monitoring_page
from conformal_monitor.tracking.ledger.reader import read_summary

_WINDOWS = 300
# MLflow's client keeps trying a server that is down for minutes. No alert waits that long.
_PATIENCE_SECONDS = 30


class RunReports:
    def __init__(self, client: MlflowClient, name: str) -> None:
        self._client, self._name = client, name
        self.linked: dict[str, int] = {}  # for each run, the job's events that its report shows
        self._early: Future[None] | None = None

    def before_alert(self, run_id: str, events: int) -> None:
        """Bring the run's report up to the job's ``events`` so far, unless that takes too long."""
        is_current, self.linked[run_id] = self.linked.get(run_id) == events, events
        if is_current or (self._early is not None and not self._early.done()):
            return
        worker = ThreadPoolExecutor(1)
        self._early = worker.submit(copy_context().run, self._log, [run_id])
        worker.shutdown(wait=False)
        if wait([self._early], _PATIENCE_SECONDS).not_done:
            warn(
                f"The report is not in MLflow after {_PATIENCE_SECONDS} seconds, so alerts go "
                "ahead of it. Their links work once it is logged."
            )

    def at_end(self, run_ids: list[str]) -> None:
        """Also to the runs that alerts link to, whose reports lack what came after the alert."""
        if self._early is not None:
            self._early.result()  # or it might land on top of the newer one
        self._log(list(dict.fromkeys([*run_ids, *self.linked])))

    def _log(self, run_ids: list[str]) -> None:
        with optional_step("Logging the report"):
            summary = read_summary(self._name, recent=_WINDOWS)
            log_report(self._client, summary, monitoring_page(summary.history), run_ids)
