"""Verdicts as MLflow metrics: one run for each version, one step for each window."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import lru_cache

from mlflow import MlflowClient
from mlflow.entities import Metric, RunTag
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.tracking.registry.store import NOT_IN_FILES, experiment_id, finished_run

_STATUS_CODES = {"no_data": -1, "ok": 0, "drift": 1, "breach": 2}
_RUN_TAG = "conformal_monitor.windows_of"
_RUN_NOTE = (
    "Each step is a window. Chart a KPI with its `/low` and `/high` to see its 95% envelope. "
    "`status` is 0 for ok, 1 for drift, 2 for breach and -1 for no data. An alert is raised "
    "when `evidence/drift` or `evidence/breach` reaches its `/alarm` line."
)


def windows_run(client: MlflowClient, name: str, version: int, rule_id: str) -> str:
    """The run that holds a version's windows, made if need be. The caller holds the lease."""
    experiment, key = experiment_id(client, name), f"{version}-{rule_id}"
    found = client.search_runs([experiment], f"tags.`{_RUN_TAG}` = '{key}'", max_results=1)
    if not found:
        tags = {_RUN_TAG: key, "mlflow.note.content": _RUN_NOTE}
        return finished_run(client, experiment, f"v{version} windows", tags)
    run_id: str = found[0].info.run_id
    client.update_run(run_id, status="FINISHED")
    return run_id


def log_windows(
    client: MlflowClient,
    records: Sequence[WindowRecord],
    runs: Mapping[int, str],
    written_ms: int,
    again: bool = False,
) -> None:
    """Safe to repeat: MLflow keeps one of several metrics with equal value, step and time."""
    metrics: dict[str, list[Metric]] = defaultdict(list)
    latest: dict[str, Verdict] = {}
    for record in records:
        ended_ms = written_ms
        if isinstance(record.end, str):
            ended_ms = max(0, int(datetime.fromisoformat(record.end).timestamp() * 1000))
        for part in record.parts:
            values = dict(_values(part.verdict))
            values |= record.figures if part is record.parts[0] else {}
            run = runs[part.baseline]
            metrics[run] += [Metric(k, v, ended_ms, record.number) for k, v in values.items()]
            latest[run] = part.verdict
    for run, verdict in latest.items():
        tags = [RunTag("status", str(verdict.status)), RunTag("explanation", verdict.explanation)]
        # Earlier releases of MLflow fail on repeats in a batch of more than 100.
        size = 100 if again else len(metrics[run])
        try:
            for at in range(0, len(metrics[run]), size):
                client.log_batch(run, metrics[run][at : at + size], tags=tags, synchronous=True)
        except MlflowException as error:
            if "Not a directory" in str(error):  # all that shows of a server's file store
                raise InputError(NOT_IN_FILES) from error
            raise


def metric_name(kpi: KPI) -> str:
    """``deferral``, ``coverage/class_fraud`` or ``cell/10/class_fraud``."""
    name = kpi.name if kpi.cells is None else f"cell/{_safe(kpi.cells[0][0])}"
    return name if kpi.label is None else f"{name}/class_{_safe(str(kpi.label))}"


def _values(verdict: Verdict) -> Iterator[tuple[str, float]]:
    yield "status", _STATUS_CODES[verdict.status]
    yield "rows", verdict.counts.rows
    yield "labelled", verdict.counts.labelled
    yield "evidence/drift", verdict.drift_evidence
    yield "evidence/drift/alarm", verdict.drift_alarm
    yield "evidence/breach", verdict.breach_evidence
    yield "evidence/breach/alarm", verdict.breach_alarm
    for compared in verdict.comparisons:
        if compared.total:
            name = metric_name(compared.kpi)
            yield name, compared.count / compared.total
            yield f"{name}/low", compared.low / compared.total
            yield f"{name}/high", compared.high / compared.total


@lru_cache(maxsize=4096)
def _safe(text: str) -> str:
    """Text that MLflow accepts in a name, and that stays distinct from other text."""
    safe = re.sub(r"[^\w -]", "_", text)[:60]
    return safe if safe == text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"
