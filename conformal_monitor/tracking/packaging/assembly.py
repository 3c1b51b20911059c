"""Writing a model's folder around its base model."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import numpy as np
from mlflow.models import Model, ModelSignature

from conformal_monitor._version import __version__
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import stamp
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking import flavor
from conformal_monitor.tracking.flavor.folder import (
    AUDIT,
    BASE,
    FLAVOR,
    RULE,
    SERVING,
    Serving,
    write_json,
)
from conformal_monitor.tracking.packaging.environment import CONDA_ENV, PYTHON_ENV, Environment
from conformal_monitor.tracking.packaging.signature import make_signature
from conformal_monitor.tracking.packaging.staging import StagedBase


@dataclass(frozen=True)
class Draft:
    """A checked model in a scratch folder, but for the MLmodel file, which needs logging's ids."""

    folder: Path
    audit: Audit
    signature: ModelSignature
    metadata: dict[str, Any] | None = None

    def finish(self, model: Model) -> None:
        model.signature, model.metadata = self.signature, self.metadata
        model.add_flavor(
            FLAVOR,
            **stamp("model"),
            conformal_monitor_version=__version__,
            rule_id=self.audit.rule.rule_id,
            rule=RULE,
            audit=AUDIT,
            serving=SERVING,
            base_model=BASE if (self.folder / BASE).is_dir() else None,
        )
        mlflow.pyfunc.add_to_model(
            model, flavor.__name__, conda_env=CONDA_ENV, python_env=PYTHON_ENV
        )
        files = [path for path in self.folder.rglob("*") if path.is_file()]
        model.model_size_bytes = sum(path.stat().st_size for path in files)
        model.save(str(self.folder / "MLmodel"))

    def save_model(self, path: str | Path, mlflow_model: Model) -> None:
        """The hook that MLflow's ``Model.log`` calls."""
        self.finish(mlflow_model)
        Path(path).mkdir(parents=True, exist_ok=True)
        for item in self.folder.iterdir():
            shutil.move(item, path)


def assemble(
    folder: Path,
    audit: Audit,
    serving: Serving,
    base: StagedBase | None,
    example: Any = None,
    typed_inputs: bool = False,
    extra_requirements: Sequence[str] = (),
) -> Draft:
    classes = audit.rule.classes
    serving.policy.apply(np.zeros((0, len(classes)), dtype=bool), classes)
    own = {"prediction_set", "outcome", "prediction", "rule_id", "policy_set", serving.log.time}
    if serving.log.id in own:
        raise InputError(f"The id column cannot be called {listing(own)}. Rename it.")
    signature = make_signature(audit.rule, serving, base, example, typed_inputs)
    write_json(folder / SERVING, replace(serving, base_id=base.base_id if base else None).to_dict())
    write_audit(folder, audit)
    Environment.around(base.folder if base else None, extra_requirements).write(folder)
    return Draft(folder, audit, signature)


def write_audit(folder: Path, audit: Audit) -> None:
    write_json(folder / RULE, audit.rule.to_dict())
    write_json(folder / AUDIT, audit.to_dict())
