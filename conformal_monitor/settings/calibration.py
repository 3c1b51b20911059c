"""Options for registering a model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from pydantic import field_validator

from conformal_monitor.settings.section import Section, option

if TYPE_CHECKING:
    from conformal_monitor.core.inputs import Label
    from conformal_monitor.core.ssbc import Request


class CalibrationSettings(Section):
    """Calibration"""

    alpha: float | dict[str, float] = option(
        0.1, "The share of a class that its sets may miss: one number, or CLASS=NUMBER for each."
    )
    delta: float | dict[str, float] = option(
        0.1, "The chance that a class's calibration falls short of its promise."
    )
    class_window: int | dict[str, int] | None = option(
        None, "Promise coverage over this many cases of a class, not in the long run.", example=100
    )
    method: Literal["ssbc", "standard", "dkwm"] = option("ssbc", "How thresholds are chosen.")
    joint_delta: bool = option(False, "Let delta bound the chance that any class falls short.")
    always_include: tuple[str, ...] = option(
        (), "Put this class in every set if it has too few rows, rather than fail."
    )
    audit_data: str | None = option(
        None, "Audit on these rows, and calibrate on all of data.", example="audit.csv", path=True
    )
    audit_share: float = option(0.5, "The share of rows kept for the audit.", gt=0, lt=1)
    leave_one_out: bool = option(
        False, "Calibrate on every row, and estimate the rates by leave-one-out. For scarce labels."
    )

    experiment: str | None = option(
        None,
        "The MLflow experiment for the model's runs; on Databricks, a workspace path "
        "(default: one named after the model).",
        example="/Shared/churn",
        min_length=1,
        max_length=200,
    )
    base_model: str | None = option(
        None, "The classifier, as an MLflow model URI or folder.", example="models:/classifier/1"
    )
    classes: tuple[bool | int | float | str, ...] = option(
        (), "The classes in the order of the base model's columns, if the model does not say."
    )
    score_output: tuple[str, ...] = option(
        (), "The output of a generic pyfunc that holds probabilities: one, or one for each class."
    )
    logits: bool = option(False, "The generic pyfunc returns logits, not probabilities.")
    code_paths: tuple[str, ...] = option(
        (), "A file or folder of your own code that the base model needs.", path=True
    )
    typed_inputs: bool = option(
        False, "Declare input types even where MLflow will then refuse gaps, categories or arrays."
    )
    policy: Literal["set_inclusion", "commit_reject", "set_exclusion"] = option(
        "set_inclusion", "What the served model reports in an extra column, policy_set."
    )
    prediction_log: str | None = option(
        None, "The folder in which the served model logs its predictions.", example="/var/log/churn"
    )
    log_columns: tuple[str, ...] = option((), "A request column to copy to the prediction log.")
    follow: str | None = option(
        None,
        "A model loaded as @champion looks this often for new thresholds, and needs no restart.",
        example="30s",
    )

    @field_validator("alpha", "delta", "class_window", mode="before")
    @classmethod
    def _classes_as_text(cls, value: Any) -> Any:
        return {str(k): v for k, v in value.items()} if isinstance(value, Mapping) else value

    @field_validator("always_include", "score_output", "code_paths", "log_columns", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        several = value if isinstance(value, list | tuple | set) else [value]
        return [str(item) for item in several]

    @field_validator("classes", mode="before")
    @classmethod
    def _plain_labels(cls, value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    def requests(self, classes: Sequence["Label"]) -> list["Request"]:
        """What each class is to be promised."""
        from conformal_monitor.core.calibration import make_requests

        return make_requests(
            classes,
            self.alpha,
            self.delta,
            self.class_window,
            self.method,
            joint_delta=self.joint_delta,
        )
