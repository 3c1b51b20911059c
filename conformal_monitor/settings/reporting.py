"""Options for reports and diagnosis."""

from pydantic import field_validator

from conformal_monitor.settings.section import Section, option


class ReportingSettings(Section):
    """Reports and diagnosis"""

    diagnose: bool = option(True, "When an incident opens, find the features that moved.")
    diagnosis_rows: int = option(
        5000, "The most rows that a diagnosis compares on each side.", ge=50
    )
    evidently_tests: bool = option(
        False, "In a diagnosis, also run and store Evidently's own drift and data-quality tests."
    )
    store_features: bool = option(
        True, "Keep a sample of raw feature rows with each version in MLflow, for diagnosis."
    )
    workspace: str | None = option(
        None,
        "Also write each window to the Evidently workspace in this folder.",
        example="evidently-workspace",
        path=True,
    )

    @field_validator("workspace")
    @classmethod
    def _is_a_folder(cls, workspace: str | None) -> str | None:
        # Evidently's HTTP interface cannot list or replace snapshots, so a retry would double them.
        if workspace is not None and workspace.startswith(("http://", "https://")):
            raise ValueError("Give the folder that `evidently ui --workspace` serves, not its URL")
        return workspace
