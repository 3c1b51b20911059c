"""How the models stand, in Prometheus' text format."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from conformal_monitor.core.verdict import Status
from conformal_monitor.loop.overview import Fleet, Overview

# Each metric's meaning, and the labels that it has beside the model's name.
_METRICS: dict[str, tuple[str, ...]] = {
    "up": ("1 if the model's ledger could be read.",),
    "status": ("1 for the model's status, and 0 for the others.", "status"),
    "next_step": ("1, with what to do next as a label.", "step"),
    "champion_version": ("The version at @champion.",),
    "undelivered_alerts": ("Alerts that some channel has yet to take.",),
    "last_window": ("The number of the last audited window.",),
    "last_rows_timestamp_seconds": ("How far rows have been audited.",),
    "last_labels_timestamp_seconds": ("How far labels have been audited.",),
    "labelled_share": ("The share of the last labelled window's rows that have a label.",),
    "coverage": ("A class's coverage in the last labelled window.", "class"),
    "promised_coverage": ("The coverage that a class is promised.", "class"),
    "deferral": ("The share of cases deferred in the last labelled window.",),
    "expected_deferral": ("The share of cases deferred in the audit.",),
    "wrong_singleton": ("The share of cases with one wrong class in the last labelled window.",),
}
_Sample = tuple[str, float | None, *tuple[str, ...]]


def prometheus_text(fleet: Fleet) -> str:
    registry = CollectorRegistry()
    gauges = {
        name: Gauge(name, meaning, ["model", *labels], "conformal_monitor", registry=registry)
        for name, (meaning, *labels) in _METRICS.items()
    }
    for name in fleet.unreadable:
        gauges["up"].labels(name).set(0)
    for name, model in fleet.models.items():
        for metric, value, *labels in _samples(model):
            if value is not None:
                gauges[metric].labels(name, *labels).set(value)
    return generate_latest(registry).decode()


def _samples(model: Overview) -> Iterator[_Sample]:
    standing = model.standing
    yield "up", 1
    for status in Status:
        yield "status", status == standing.status, status.value
    yield "next_step", 1, standing.step.value
    yield "champion_version", standing.champion
    yield "undelivered_alerts", standing.undelivered
    yield "last_window", max(model.trend, default=0)
    for kind, arrival in {"rows": model.rows, "labels": model.labels}.items():
        if arrival is not None:
            yield f"last_{kind}_timestamp_seconds", arrival.time.timestamp()
    if (rates := model.rates) is not None:
        for coverage in rates.coverage:
            yield "coverage", coverage.rate, coverage.label
            yield "promised_coverage", coverage.promise, coverage.label
        yield "labelled_share", rates.labelled_share
        yield "deferral", rates.deferral
        yield "expected_deferral", rates.expected_deferral
        yield "wrong_singleton", rates.wrong_singleton
