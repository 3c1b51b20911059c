"""The ``conformal_monitor`` evaluator for ``mlflow.models.evaluate``.

MLflow imports this module for everybody's evaluations, so the work is imported only for ours.
"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from mlflow import MlflowClient
from mlflow.entities import Metric
from mlflow.models import EvaluationArtifact, EvaluationResult
from mlflow.models.evaluation import ModelEvaluator

from conformal_monitor.core.errors import InputError

if TYPE_CHECKING:
    from conformal_monitor.core.audit import Audit

NAME = "conformal_monitor"


class ConformalEvaluator(ModelEvaluator):
    """Logs the table, and every KPI with its Clopper-Pearson interval at the config's ``level``."""

    name = NAME

    @classmethod
    def can_evaluate(cls, *, model_type: str | None, evaluator_config: Any, **_: Any) -> bool:
        return model_type in ("classifier", "conformal")

    def evaluate(
        self, *, dataset: Any, run_id: str, evaluator_config: Any, model: Any = None, **_: Any
    ) -> EvaluationResult | None:
        # can_evaluate is not shown the model, so this is where other models are left alone.
        if NAME not in getattr(getattr(model, "metadata", None), "flavors", {}):
            return None
        if dataset.labels_data is None:
            raise InputError("The evaluation has no labels. Name their column with `targets`.")
        try:
            loaded = model.get_raw_model()
        except (AttributeError, NotImplementedError):
            raise InputError("This evaluator needs env_manager='local'. Leave it out.") from None
        audit = loaded.rule.audit(loaded.predict_proba(dataset.features_data), dataset.labels_data)
        level = (evaluator_config or {}).get("level", 0.95)
        return _logged(MlflowClient(), run_id, audit, level)


class FrameArtifact(EvaluationArtifact):
    """A frame as CSV. MLflow's interface for artifacts gives the methods their names."""

    def _load_content_from_file(self, local_artifact_path: str) -> pd.DataFrame:
        frame = pd.read_csv(local_artifact_path, index_col=0, converters={0: str})
        self._content = frame
        return frame

    def _save(self, output_artifact_path: str) -> None:
        Path(output_artifact_path).write_text(self.content.to_csv(), encoding="utf-8")


def _logged(client: MlflowClient, run_id: str, audit: "Audit", level: float) -> EvaluationResult:
    from conformal_monitor.core.kpi import standard_kpis
    from conformal_monitor.tracking.ledger.metrics import metric_name, named_alike

    alike = named_alike(client.tracking_uri, audit.rule.classes)
    metrics: dict[str, float] = {"rows": audit.table.n}
    for kpi in standard_kpis(audit.rule.classes):
        if (rate := audit.rate(kpi)) is not None:
            name, interval = metric_name(kpi, alike), audit.interval(kpi, level=level)
            metrics |= {
                name: rate,
                f"{name}/ci_low": interval.low,
                f"{name}/ci_high": interval.high,
            }
    now = int(time.time() * 1000)
    client.log_batch(run_id, [Metric(k, v, now, 0) for k, v in metrics.items()], synchronous=True)
    root = client.get_run(run_id).info.artifact_uri
    artifacts = {}
    frames = {"conformal_table": audit.table.to_frame(), "conformal_kpis": audit.to_frame(level)}
    for title, frame in frames.items():
        client.log_text(run_id, frame.to_csv(), f"{title}.csv")
        artifacts[title] = FrameArtifact(f"{root}/{title}.csv", frame)  # type: ignore[no-untyped-call]
    return EvaluationResult(metrics, artifacts, run_id)  # type: ignore[no-untyped-call]
