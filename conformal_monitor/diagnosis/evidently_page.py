"""Evidently's data drift page, pinned to the effect size that ranks the features."""

import warnings
from collections.abc import Collection

import pandas as pd
from evidently import ColumnType, DataDefinition, Dataset, Report
from evidently.legacy.calculations.stattests.registry import StatTest, register_stattest
from evidently.presets import DataDriftPreset

from conformal_monitor.core.diagnosis import SMALLEST_EFFECT
from conformal_monitor.diagnosis.effect import Histograms
from conformal_monitor.diagnosis.ranking import Aspect
from conformal_monitor.reporting.evidently.text import inert

_METHOD = "conformal_monitor_share_gap"
# Each column costs Evidently time and page size, and the last of hundreds tell nothing.
_MOST_COLUMNS = 30


def _test(
    reference: pd.Series, current: pd.Series, kind: ColumnType, threshold: float
) -> tuple[float, bool]:
    effect = Histograms.of(reference, current, kind == ColumnType.Numerical).effect
    return effect, effect > threshold


register_stattest(
    StatTest(
        name=_METHOD,
        display_name="Largest gap in share of rows",
        allowed_feature_types=[ColumnType.Numerical, ColumnType.Categorical],
        default_threshold=SMALLEST_EFFECT,
    ),
    _test,
)


def column_name(wanted: str, taken: Collection[str]) -> str:
    name = inert(wanted)
    # Evidently's plots make columns of their own with these names.
    while name in taken or name in ("", "per", "index", "mean", "std"):
        name += " "
    return name


def drift_page(aspects: list[Aspect]) -> str:
    """The page for the first of the ranked aspects."""
    columns: dict[str, Aspect] = {}
    for aspect in aspects[:_MOST_COLUMNS]:
        columns[column_name(aspect.values.name + aspect.shift.where, columns)] = aspect
    definition = DataDefinition(
        numerical_columns=[name for name, a in columns.items() if a.values.numeric],
        categorical_columns=[name for name, a in columns.items() if not a.values.numeric],
    )

    def dataset(side: str) -> Dataset:
        # A column of one class is shorter, and Evidently leaves out the gaps that pad it.
        frame = pd.DataFrame({name: getattr(a.values, side) for name, a in columns.items()})
        for name in definition.categorical_columns:
            frame[name] = frame[name].map(inert, na_action="ignore")
        return Dataset.from_pandas(frame, data_definition=definition)

    thresholds = {name: aspect.shift.threshold for name, aspect in columns.items()}
    preset = DataDriftPreset(
        columns=list(columns),
        method=_METHOD,
        per_column_threshold=thresholds,
        # One moved feature is enough for the headline to say so.
        drift_share=round(0.9 / _MOST_COLUMNS, 3),
    )
    with warnings.catch_warnings():
        # Evidently correlates all columns, also one that is constant on one side.
        warnings.filterwarnings("ignore", "invalid value|divide by zero", RuntimeWarning)
        snapshot = Report([preset]).run(dataset("current"), dataset("reference"))
    return str(snapshot.get_html_str(as_iframe=False))
