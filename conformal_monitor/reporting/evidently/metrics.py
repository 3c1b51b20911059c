"""The KPIs as Evidently metrics, each tested against its envelope."""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from evidently import Dataset
from evidently.core.container import MetricContainer
from evidently.core.metric_types import (
    MetricConfig,
    MetricTestResult,
    SingleValue,
    SingleValueCalculation,
    SingleValueMetric,
)
from evidently.legacy.renderers.html_widgets import CounterData, WidgetSize, counter
from evidently.legacy.tests.base_test import TestStatus

from conformal_monitor.core.audit import Audit, Comparison
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.table import Table
from conformal_monitor.core.wording import kpi_title, percent
from conformal_monitor.core.wording import level as as_level
from conformal_monitor.reporting.evidently.text import inert

TableOf = Callable[[Dataset], Table]

_OVERALL = ("singleton", "deferral", "wrong_singleton")


class ConformalKPI(SingleValueMetric):  # type: ignore[misc]
    """One KPI of the current data under an audit's rule, for Evidently's ``Report``.

    The value is the KPI's rate, or NaN if its denominator is empty. With ``include_tests`` and no
    ``tests`` of your own, a count outside its envelope is a warning. It is no failure unless
    ``critical``, because one in twenty does that by chance.

    Parameters
    ----------
    kpi
        A ``KPI`` or its key, such as ``"deferral"`` or ``"coverage:fraud"``.
    label, probability
        The column of true classes, and those of the probabilities in the order of the classes (for
        two classes, one column holds the second's). By default they come from the data set's
        classification task, and probabilities otherwise from the columns ``proba_<class>``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> from evidently import Report
    >>> metric = cm.ConformalKPI(audit, "coverage:1", label="y", probability="p")
    >>> snapshot = Report([metric]).run(pd.DataFrame({"y": y, "p": p}))
    >>> round(snapshot.dict()["metrics"][0]["value"], 2)
    0.91
    """

    kpi: str
    part: str = "rate"
    level: float = 0.95
    critical: bool = False
    source: str
    _kpi: KPI
    _audit: Audit
    _table_of: TableOf

    def __init__(
        self,
        audit: Audit,
        kpi: str | KPI,
        *,
        label: str | None = None,
        probability: str | Sequence[str] | None = None,
        _table_of: TableOf | None = None,
        **options: Any,
    ) -> None:
        resolved = resolve_kpi(kpi)
        # Evidently takes metrics with equal fields for the same one.
        source = repr((audit.rule.rule_id, audit.table.count(resolved), label, probability, kpi))
        super().__init__(kpi=inert(resolved.key), source=source, **options)
        self._kpi, self._audit = resolved, audit
        self._table_of = _table_of or _counter(audit, label, probability)

    def compare(self, data: Dataset) -> Comparison:
        return self._audit.compare(self._table_of(data), [self._kpi], self.level)[0]


class ConformalPreset(MetricContainer):  # type: ignore[misc]
    """``ConformalKPI`` for each class's coverage, singletons, deferral and wrong singletons.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> from evidently import Report
    >>> preset = cm.ConformalPreset(audit, label="y", probability="p")
    >>> snapshot = Report([preset]).run(pd.DataFrame({"y": y, "p": p}))
    >>> len(snapshot.dict()["metrics"])
    5
    """

    source: str
    _metrics: list[ConformalKPI]

    def __init__(
        self,
        audit: Audit,
        *,
        label: str | None = None,
        probability: str | Sequence[str] | None = None,
        level: float = 0.95,
        critical: bool = False,
    ) -> None:
        shared: dict[str, Any] = {"label": label, "probability": probability}
        shared |= {"level": level, "critical": critical}
        table_of = _counter(audit, label, probability)
        metrics = [
            ConformalKPI(audit, kpi, _table_of=table_of, **shared)
            for kpi in preset_kpis(audit.rule.classes)
        ]
        super().__init__(source=" ".join(metric.metric_id for metric in metrics))
        self._metrics = metrics

    def generate_metrics(self, context: Any) -> list[ConformalKPI]:
        return self._metrics


def preset_kpis(classes: Sequence[Label]) -> list[KPI]:
    return [*(KPI("coverage", label) for label in classes), *map(KPI, _OVERALL)]


class _Calculation(SingleValueCalculation[ConformalKPI]):  # type: ignore[misc]
    def calculate(self, context: Any, current_data: Dataset, reference_data: Any) -> SingleValue:
        metric = self.metric
        found = metric.compare(current_data)
        count = {"rate": found.count, "low": found.low, "high": found.high}[metric.part]
        result = self.result(count / found.total if found.total else float("nan"))
        result.widget = []
        if metric.part == "rate":
            figure = CounterData(_against(found, metric.level), percent(found.rate))
            result.widget = [
                counter(title=self.display_name(), counters=[figure], size=WidgetSize.HALF)
            ]
            if metric.tests is None and context.configuration.include_tests and found.total:
                result.set_tests([self._envelope_test(found)])
        return result

    def display_name(self) -> str:
        return inert(kpi_title(self.metric._kpi.name, self.metric._kpi.label))

    def to_metric_config(self) -> MetricConfig:
        # Without the rule, a dashboard draws one line across recalibrations.
        params = {"type": self.metric.type, "kpi": self.metric.kpi, "part": self.metric.part}
        return MetricConfig(metric_id=self.metric.metric_id, params=params)

    def _envelope_test(self, found: Comparison) -> MetricTestResult:
        # No test class of ours: Evidently's UI must be able to read this without the package.
        outside = TestStatus.FAIL if self.metric.critical else TestStatus.WARNING
        return MetricTestResult(
            id="envelope",
            name=f"{self.display_name()} is inside its envelope",
            description=_against(found, self.metric.level),
            status=TestStatus.SUCCESS if found.inside else outside,
            metric_config=self.to_metric_config(),
            test_config={},
        )


def _against(found: Comparison, level: float) -> str:
    if not found.total:
        return "no data"
    return (
        f"{found.count:,} of {found.total:,}, {'inside' if found.inside else 'outside'} "
        f"{found.low:,} to {found.high:,} ({as_level(level)} envelope)"
    )


def _counter(audit: Audit, label: str | None, probability: str | Sequence[str] | None) -> TableOf:
    """Counts each data set once, however many metrics ask."""
    rule = audit.rule
    tables: WeakKeyDictionary[Dataset, Table] = WeakKeyDictionary()

    def table_of(data: Dataset) -> Table:
        if data not in tables:
            tables[data] = rule.table(rule.count(*_columns(data, rule.classes, label, probability)))
        return tables[data]

    return table_of


def _columns(
    data: Dataset,
    classes: Sequence[Label],
    label: str | None,
    probability: str | Sequence[str] | None,
) -> tuple[Any, Any]:
    frame = data.as_dataframe()
    task = next(iter(data.data_definition.classification or ()), None)
    label = label or (task and task.target)
    first_is_positive = False
    if probability is None and task is not None and task.prediction_probas:
        probability = task.prediction_probas
        if isinstance(probability, str):
            first_is_positive = str(task.pos_label) == str(classes[0])
        elif set(probability) == set(map(str, classes)):
            probability = [str(name) for name in classes]
    probability = probability or [f"proba_{name}" for name in classes]
    names = [probability] if isinstance(probability, str) else list(probability)
    if label is None:
        raise InputError("Name the column of true classes with label=, or in a DataDefinition.")
    if absent := [name for name in (label, *names) if name not in frame]:
        raise InputError(
            f"The data has no column {listing(absent)}. Pass label= and probability= "
            f"from its columns: {listing(frame.columns)}."
        )
    proba = frame[names[0] if len(names) == 1 else names].to_numpy()
    return 1 - proba if first_is_positive else proba, frame[label]
