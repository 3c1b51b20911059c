"""Evidently's own drift and data-quality tests.

Those of its tests that compare a count, a mean or an extreme with the reference's to within 10%
are left out: two samples of the same rows fail them.
"""

import warnings
from dataclasses import dataclass

import pandas as pd
from evidently import DataDefinition, Dataset, Report, metrics
from evidently.presets import DataDriftPreset
from evidently.tests import lte

from conformal_monitor.core.formats import Json
from conformal_monitor.diagnosis.evidently_page import column_name
from conformal_monitor.diagnosis.features import MISSING, Feature
from conformal_monitor.reporting.evidently.text import inert

_MORE_GAPS_ALLOWED = 0.05


@dataclass(frozen=True)
class Tested:
    """Evidently's page, and each test's ``name``, ``status`` and ``description``."""

    page: str
    results: list[Json]


def run_tests(features: list[Feature]) -> Tested:
    columns: dict[str, Feature] = {}
    for feature in features:
        columns[column_name(feature.name, columns)] = feature
    reference = pd.DataFrame({name: _plain(f, f.reference) for name, f in columns.items()})
    current = pd.DataFrame({name: _plain(f, f.current) for name, f in columns.items()})
    definition = DataDefinition(
        numerical_columns=[name for name, feature in columns.items() if feature.numeric],
        categorical_columns=[name for name, feature in columns.items() if not feature.numeric],
    )
    # One column without values would abort the whole report.
    filled = [name for name in columns if reference[name].count() and current[name].count()]
    checks = [
        *([DataDriftPreset(columns=filled)] if filled else []),
        metrics.EmptyColumnsCount(),
        metrics.ConstantColumnsCount(),
        metrics.AlmostConstantColumnsCount(),
        metrics.DuplicatedColumnsCount(),
        *(
            metrics.MissingValueCount(
                column=name, tests=[], share_tests=[lte(float(share) + _MORE_GAPS_ALLOWED)]
            )
            for name, share in reference.isna().mean().items()
        ),
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "invalid value|divide by zero", RuntimeWarning)
        sides = (Dataset.from_pandas(s, data_definition=definition) for s in (current, reference))
        snapshot = Report(checks, include_tests=True).run(*sides)
    results = [
        {"name": test["name"], "status": test["status"].value, "description": test["description"]}
        for test in snapshot.dict()["tests"]
    ]
    return Tested(str(snapshot.get_html_str(as_iframe=False)), results)


def _plain(feature: Feature, side: pd.Series) -> pd.Series:
    return side if feature.numeric else side.where(side != MISSING).map(inert, na_action="ignore")
