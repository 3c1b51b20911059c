"""The monitoring report, as a file and in MLflow."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import warn
from conformal_monitor.jobs.optional import optional_step
from conformal_monitor.reporting.layout import write_page
from conformal_monitor.reporting.pages import monitoring_page
from conformal_monitor.reporting.situation import Situation, assess
from conformal_monitor.tracking.ledger.overviews import note_report
from conformal_monitor.tracking.ledger.reader import Summary, read_summary
from conformal_monitor.tracking.registry.platforms import artifact_page
from conformal_monitor.tracking.registry.store import connect, run_link

ARTIFACT = "report.html"


@dataclass(frozen=True)
class WrittenReport:
    situation: Situation
    logged: bool
    link: str | None


def log_report(client: MlflowClient, summary: Summary, page: str, run_ids: Sequence[str]) -> None:
    """The page of all models links to the first of the runs."""
    for run_id in run_ids:
        client.log_text(run_id, page, ARTIFACT)
    with optional_step("Noting the report for the page of all models"):
        note_report(client, summary, run_ids[0])


def write_report(name: str, output: Path, last: int | None = None) -> WrittenReport:
    """The file comes first, so that read access to MLflow is enough to get it."""
    summary = read_summary(name, recent=last)
    history, page = summary.history, monitoring_page(summary.history)
    write_page(page, output)
    situation = assess(history)
    if summary.run_id is None:
        warn("The report was not logged to MLflow: this version gets its run with its first audit.")
        return WrittenReport(situation, logged=False, link=None)
    client = connect()
    try:
        log_report(client, summary, page, [summary.run_id])
    except (MlflowException, OSError) as error:
        warn(f"The report is in {output}, but could not be logged to MLflow: {error}")
        return WrittenReport(situation, logged=False, link=None)
    return WrittenReport(
        situation, logged=True, link=artifact_page(run_link(client, summary.run_id), ARTIFACT)
    )
