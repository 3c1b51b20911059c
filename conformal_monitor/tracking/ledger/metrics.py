"""Verdicts as MLflow metrics: one run for each version, one step for each window."""

import hashlib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from functools import lru_cache

from mlflow import MlflowClient
from mlflow.entities import Metric, Run, RunTag
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.estimate import Estimate
from conformal_monitor.core.history import WindowRecord
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.kpi import KPI, KPI_NAMES
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.tracking.ledger.chain import Root
from conformal_monitor.tracking.registry.experiments import ROOT_TAG, experiment_id
from conformal_monitor.tracking.registry.platforms import NOT_IN_FILES, longest_value, on_databricks
from conformal_monitor.tracking.registry.store import finished_run

_STATUS_CODES = {"no_data": -1, "ok": 0, "drift": 1, "breach": 2}
_RUN_TAG = "conformal_monitor.windows_of"
_POINTS_TAG = "conformal_monitor.points"
# A run holds a million there, and one commit adds under a hundred thousand.
_MOST_POINTS_ON_DATABRICKS = 800_000
# With more classes, only a few whose promise is broken get metrics of their own.
_MOST_CLASSES, _MOST_BROKEN = 100, 10
_RUN_NOTE = (
    "Each step is a window. Chart a KPI with its `/low` and `/high` to see its 95% envelope. "
    "`status` is 0 for ok, 1 for drift, 2 for breach and -1 for no data. An alert is raised "
    "when `evidence/drift` or `evidence/breach` reaches its `/alarm` line."
)


def windows_run(client: MlflowClient, root: Root, version: int, rule_id: str) -> str:
    """The run that takes a version's windows, made if need be. The caller holds the lease."""
    experiment, key = experiment_id(client, root.name), f"{version}-{rule_id}"
    found = [
        run
        for run in client.search_runs([experiment], f"tags.`{_RUN_TAG}` = '{key}'")
        if run.data.tags.get(ROOT_TAG, root.run) == root.run  # models may share an experiment
    ]
    if (run := next(filter(has_room, found), None)) is not None:
        client.update_run(run.info.run_id, status="FINISHED")
        return str(run.info.run_id)
    tags = {_RUN_TAG: key, ROOT_TAG: root.run, "model": root.name, "mlflow.note.content": _RUN_NOTE}
    title = f"v{version} windows" + f" ({len(found) + 1})" * bool(found)
    return finished_run(client, experiment, title, tags)


def has_room(run: Run) -> bool:
    return int(run.data.tags.get(_POINTS_TAG, 0)) < _MOST_POINTS_ON_DATABRICKS


def log_windows(
    client: MlflowClient,
    records: Sequence[WindowRecord],
    runs: Mapping[int, str],
    written_ms: int,
    again: bool = False,
    revisions: Mapping[int, int] | None = None,
) -> None:
    """Safe to repeat: MLflow keeps one of several metrics with equal value, step and time.

    It also keeps a revised window's earlier points, so the new ones are later by ``revisions``,
    in milliseconds by window.
    """
    metrics: dict[str, list[Metric]] = defaultdict(list)
    latest: dict[str, Verdict] = {}
    for record in records:
        ended_ms = written_ms
        if isinstance(record.end, str):
            ended_ms = max(0, int(datetime.fromisoformat(record.end).timestamp() * 1000))
            ended_ms += (revisions or {}).get(record.number, 0)
        for part in (part for part in record.parts if part.baseline in runs):
            alike = named_alike(client.tracking_uri, part.verdict.audit.rule.classes)
            values = dict(_values(part.verdict, alike))
            values |= record.figures if part is record.parts[0] else {}
            run = runs[part.baseline]
            metrics[run] += [Metric(k, v, ended_ms, record.number) for k, v in values.items()]
            # That an old window was fine says nothing of how its version stands now.
            if record.number not in (revisions or {}) or part.verdict.status in TROUBLE:
                latest[run] = part.verdict
    for run in metrics:
        told = {}
        if verdict := latest.get(run):
            told["status"] = str(verdict.status)
            told["explanation"] = verdict.explanation[: longest_value()]
        if on_databricks():
            before = int(client.get_run(run).data.tags.get(_POINTS_TAG, 0))
            told[_POINTS_TAG] = str(before + len(metrics[run]))
        tags = [RunTag(*tag) for tag in told.items()]
        # Earlier releases of MLflow fail on repeats in a batch of more than 100.
        size = 100 if again else len(metrics[run])
        try:
            for at in range(0, len(metrics[run]), size):
                client.log_batch(run, metrics[run][at : at + size], tags=tags, synchronous=True)
        except MlflowException as error:
            if "Not a directory" in str(error):  # all that shows of a server's file store
                raise InputError(NOT_IN_FILES) from error
            raise


def metric_name(kpi: KPI, alike: Collection[Label] = ()) -> str:
    """``deferral``, ``coverage/class_fraud`` or ``cell/10/class_fraud``."""
    name = kpi.name if kpi.cells is None else f"cell/{_safe(kpi.cells[0][0])}"
    if kpi.label is None:
        return name
    return f"{name}/class_{_safe(str(kpi.label), kpi.label in alike)}"


@lru_cache(maxsize=16)
def named_alike(tracking_uri: str, classes: tuple[Label, ...]) -> frozenset[Label]:
    """The classes that MySQL would take for an earlier one: it ignores case and accents."""
    if tracking_uri.startswith(("sqlite", "postgres")):
        return frozenset()
    first: dict[str, Label] = {}
    for label in classes:
        letters = unicodedata.normalize("NFKD", _safe(str(label)).casefold().rstrip())
        first.setdefault("".join(c for c in letters if not unicodedata.combining(c)), label)
    return frozenset(classes).difference(first.values())


def _values(verdict: Verdict, alike: Collection[Label]) -> Iterator[tuple[str, float]]:
    yield "status", _STATUS_CODES[verdict.status]
    yield "rows", verdict.counts.rows
    yield "labelled", verdict.counts.labelled
    yield "evidence/drift", verdict.drift_evidence
    yield "evidence/drift/alarm", verdict.drift_alarm
    yield "evidence/breach", verdict.breach_evidence
    yield "evidence/breach/alarm", verdict.breach_alarm
    if verdict.estimated is not None:
        yield from _estimated(verdict.estimated, alike)
    if len(verdict.audit.rule.classes) <= _MOST_CLASSES:
        comparisons = verdict.comparisons
    else:
        if rates := [rate for rate in verdict.coverage.values() if rate is not None]:
            yield "coverage/lowest_class", min(rates)
        yield "coverage/classes_broken", len(verdict.broken)
        broken = [KPI("coverage", label) for label in verdict.broken[:_MOST_BROKEN]]
        comparisons = verdict.audit.compare(verdict.table, [*KPI_NAMES, *broken])
    for compared in (compared for compared in comparisons if compared.total):
        name = metric_name(compared.kpi, alike)
        yield name, compared.rate or 0
        yield f"{name}/low", compared.low / compared.total
        yield f"{name}/high", compared.high / compared.total


def _estimated(estimate: Estimate, alike: Collection[Label]) -> Iterator[tuple[str, float]]:
    names = {key: key for key in ("accuracy", "wrong_singleton")}
    if len(estimate.coverage) <= _MOST_CLASSES:
        kpis = (KPI("coverage", label) for label in estimate.coverage)
        names |= {kpi.key: metric_name(kpi, alike) for kpi in kpis}
    for key, rate in estimate.rates.items():
        if key in names and rate is not None:
            name, (low, high) = f"estimated/{names[key]}", estimate.ranges[key]
            yield from ((name, rate), (f"{name}/low", low), (f"{name}/high", high))


@lru_cache(maxsize=4096)
def _safe(text: str, marked: bool = False) -> str:
    """Text that MLflow accepts in a name, and that stays distinct from other text."""
    safe = re.sub(r"[^\w -]", "_", text)[:60]
    mark = hashlib.sha256(text.encode()).hexdigest()[:6]
    return safe if safe == text and not marked else f"{safe}_{mark}"
