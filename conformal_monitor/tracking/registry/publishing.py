"""Turning a model's folder into a registered version.

The version is the last write and carries its tags and description with it. So wherever a process
is killed, the registry holds either a whole version or none.
"""

import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from mlflow import MlflowClient
from mlflow.entities import DatasetInput, LoggedModelOutput, Metric, Param
from mlflow.exceptions import MlflowException
from mlflow.models import Model

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.kpi import KPI_NAMES
from conformal_monitor.tracking.packaging.assembly import Draft
from conformal_monitor.tracking.registry import descriptions, experiments, platforms
from conformal_monitor.tracking.registry.versions import find_model, is_ours

# These would end the name in a URI such as models:/NAME@champion.
_USABLE_NAME = re.compile(r"(?!\.+$)[^\s/\\:@#?%]([^/\\:@#?%\n\r\t]{0,198}[^\s/\\:@#?%])?")


def check_spelling(name: str) -> None:
    if not isinstance(name, str) or not _USABLE_NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a model. Use 1 to 200 characters, none of / \\ : @ # ? %, "
            "and no space at either end."
        )
    platforms.refuse_unsupported()
    platforms.check_model_name(name)


def check_name(client: MlflowClient, name: str) -> None:
    check_spelling(name)
    platforms.refuse_old_server(client)
    model = find_model(client, name)
    if model is not None and not is_ours(client, model):
        raise InputError(
            f"The registered model {name!r} holds ordinary models, whose callers do not expect "
            f"prediction sets. Choose another name, such as '{name}-conformal'."
        )


@contextmanager
def version_run(
    client: MlflowClient, name: str, tags: Mapping[str, str], experiment: str | None = None
) -> Iterator[str]:
    """The run that records how a version was made."""
    place = experiments.experiment_id(client, name, experiment)
    run = client.create_run(place, tags=dict(tags), run_name="calibration")
    try:
        yield run.info.run_id
    except BaseException:
        client.update_run(run.info.run_id, status="FAILED")
        raise


def publish(
    client: MlflowClient,
    name: str,
    run_id: str,
    draft: Draft,
    provenance: descriptions.Provenance,
    datasets: Sequence[DatasetInput],
    tags: Mapping[str, str],
    experiment: str | None = None,
) -> int:
    audit = draft.audit
    tags = descriptions.version_tags(audit, provenance) | dict(tags)
    parameters = descriptions.parameters(audit)
    now = int(time.time() * 1000)
    rates = [(kpi, audit.rate(kpi)) for kpi in KPI_NAMES]
    metrics = [Metric(f"expected/{kpi}", rate, now, 0) for kpi, rate in rates if rate is not None]
    client.log_batch(run_id, metrics, [Param(*p) for p in parameters.items()], synchronous=True)
    client.log_inputs(run_id, list(datasets))
    place = client.get_run(run_id).info.experiment_id
    logged = client.create_logged_model(place, "model", run_id, tags, parameters, "classifier")
    model = Model(
        artifact_path=logged.artifact_location,
        run_id=run_id,
        model_uuid=logged.model_id,
        model_id=logged.model_id,
    )
    draft.finish(model)
    client.log_model_artifacts(logged.model_id, str(draft.folder))
    client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, step=0)])
    client.finalize_logged_model(logged.model_id, "READY")
    _claim(client, name, experiment)
    version = client.create_model_version(
        name,
        logged.model_uri,
        run_id,
        tags,
        description=descriptions.description(audit, provenance),
        model_id=logged.model_id,
    )
    finish_run(client, run_id, int(version.version))
    return int(version.version)


def finish_run(client: MlflowClient, run_id: str, version: int) -> None:
    client.update_run(run_id, status="FINISHED", name=f"v{version} calibration")


def describe(client: MlflowClient, name: str, version: int | str, audit: Audit) -> None:
    """Add our description and tags to a version that MLflow's own ``log`` registered."""
    _claim(client, name)
    client.update_model_version(name, str(version), descriptions.description(audit))
    present = client.get_model_version(name, str(version)).tags
    for key, value in descriptions.version_tags(audit).items():
        if key not in present:
            client.set_model_version_tag(name, str(version), key, value)


def _claim(client: MlflowClient, name: str, experiment: str | None = None) -> None:
    model = find_model(client, name)
    if model is None:
        experiments.protect_ledger_of_renamed(client, name)
        title = experiments.runs_title(None, name, experiment)
        tags = {descriptions.MODEL_TAG: "true", experiments.EXPERIMENT_TAG: title}
        try:
            client.create_registered_model(name, tags, descriptions.MODEL_DESCRIPTION)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_ALREADY_EXISTS", "ALREADY_EXISTS"):
                raise
    elif descriptions.MODEL_TAG not in model.tags:
        client.set_registered_model_tag(name, descriptions.MODEL_TAG, "true")
        if not model.description:
            client.update_registered_model(name, descriptions.MODEL_DESCRIPTION)
    experiments.use_experiment(client, name, experiment)
