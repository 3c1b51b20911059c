"""The options as typed keywords, for editors and type checkers.

Made from the settings by ``python -m tests.operations.option_tables``.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Any, Literal, TypedDict


class Register(TypedDict, total=False):
    table: str | None
    query: str | None
    engine: Literal["auto", "spark"]
    label: Any
    probability: str | Sequence[str] | Mapping[Any, str] | None
    positive: Any
    id: str | None
    time: str | None
    time_format: str | None
    timezone: str
    labels: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    labels_table: str | None
    label_time: str | None
    label_chance: str | None
    where: Mapping[str, Any]
    encoding: str | None
    sheet: str | None
    alpha: float | Mapping[Any, float]
    delta: float | Mapping[Any, float]
    class_window: int | Mapping[Any, int] | None
    method: Literal["ssbc", "standard", "dkwm"]
    joint_delta: bool
    always_include: Any
    audit_share: float
    leave_one_out: bool
    experiment: str | None
    classes: Any
    score_output: str | Sequence[str]
    logits: bool
    code_paths: str | PathLike[str] | Sequence[str | PathLike[str]]
    typed_inputs: bool
    policy: Literal["set_inclusion", "commit_reject", "set_exclusion"]
    prediction_log: str | PathLike[str] | None
    log_columns: str | Sequence[str]
    follow: str | None
    unit: Literal["auto", "row", "window"]
    every: str | None
    rows: int | None
    seed: int
    store_features: bool
    diagnosis_rows: int
    segments: str | Sequence[str]
    best: str | None
    alphas: Sequence[float] | None
    deltas: Sequence[float] | None
    budgets: Mapping[Any, float]
    costs: Mapping[Any, float] | None


class Audit(TypedDict, total=False):
    table: str | None
    query: str | None
    engine: Literal["auto", "spark"]
    label: Any
    probability: str | Sequence[str] | Mapping[Any, str] | None
    positive: Any
    id: str | None
    time: str | None
    time_format: str | None
    timezone: str
    labels: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    labels_table: str | None
    label_time: str | None
    label_chance: str | None
    where: Mapping[str, Any]
    encoding: str | None
    sheet: str | None
    rows: int | None
    every: str | None
    label_delay: str | None
    label_horizon: str | None
    since: str | date | None
    complete_until: str | date | None
    segments: str | Sequence[str]
    false_alarm: float
    unit: Literal["auto", "row", "window"]
    alarm: Literal["evidence", "envelope"]
    budgets: Mapping[Any, float]
    recalibrate: Literal["breach", "drift", "track", "never"]
    recalibration_rows: int | None
    fresh_only: bool
    repay: bool
    cool_down: int
    retry_after: int | None
    seed: int
    promotion: Literal["automatic", "manual"]
    full_check: bool
    diagnose: bool
    diagnosis_rows: int
    evidently_tests: bool
    store_features: bool
    workspace: str | PathLike[str] | None
    costs: Mapping[Any, float] | None
    best: str | None
    alphas: Sequence[float] | None
    deltas: Sequence[float] | None
    front: str | Sequence[str] | None
    label_budget: Sequence[int] | None
    webhook: str | None
    notify: str | Sequence[str]
    mlflow_ui: str | None
    stale_after: str | timedelta | None
    experiment: str | None


class Backtest(TypedDict, total=False):
    reference_rows: int | None
    table: str | None
    query: str | None
    engine: Literal["auto", "spark"]
    label: Any
    probability: str | Sequence[str] | Mapping[Any, str] | None
    positive: Any
    id: str | None
    time: str | None
    time_format: str | None
    timezone: str
    labels: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    labels_table: str | None
    label_time: str | None
    label_chance: str | None
    where: Mapping[str, Any]
    encoding: str | None
    sheet: str | None
    rows: int | None
    every: str | None
    label_delay: str | None
    label_horizon: str | None
    since: str | date | None
    complete_until: str | date | None
    segments: str | Sequence[str]
    alpha: float | Mapping[Any, float]
    delta: float | Mapping[Any, float]
    class_window: int | Mapping[Any, int] | None
    method: Literal["ssbc", "standard", "dkwm"]
    joint_delta: bool
    always_include: Any
    audit_share: float
    leave_one_out: bool
    false_alarm: float
    unit: Literal["auto", "row", "window"]
    alarm: Literal["evidence", "envelope"]
    budgets: Mapping[Any, float]
    recalibrate: Literal["breach", "drift", "track", "never"]
    recalibration_rows: int | None
    fresh_only: bool
    repay: bool
    cool_down: int
    retry_after: int | None
    seed: int
    best: str | None
    alphas: Sequence[float] | None
    deltas: Sequence[float] | None
    costs: Mapping[Any, float] | None


class Decide(TypedDict, total=False):
    webhook: str | None
    notify: str | Sequence[str]
    mlflow_ui: str | None


class Rebaseline(TypedDict, total=False):
    false_alarm: float
    unit: Literal["auto", "row", "window"]
    alarm: Literal["evidence", "envelope"]
    budgets: Mapping[Any, float]
    recalibrate: Literal["breach", "drift", "track", "never"]
    recalibration_rows: int | None
    fresh_only: bool
    repay: bool
    cool_down: int
    retry_after: int | None
    seed: int
    webhook: str | None
    notify: str | Sequence[str]
    mlflow_ui: str | None


class Package(TypedDict, total=False):
    input_example: Any
    classes: Any
    score_output: str | Sequence[str]
    logits: bool
    code_paths: str | PathLike[str] | Sequence[str | PathLike[str]]
    extra_pip_requirements: Sequence[str]
    typed_inputs: bool
    policy: Any
    prediction_log: str | PathLike[str] | None
    id: str | None
    log_columns: str | Sequence[str]
    follow: str | None
    signature: Any
    metadata: dict[str, Any] | None
