"""Which experiments hold a model's runs and its ledger.

The registered model's tags say so, since they outlast a new name for it or for an experiment.
"""

import posixpath
import re

from mlflow import MlflowClient
from mlflow.entities import Experiment, ViewType
from mlflow.entities.model_registry import RegisteredModel
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import ConformalMonitorError, InputError, warn
from conformal_monitor.tracking.registry.access import AccessError
from conformal_monitor.tracking.registry.platforms import on_databricks
from conformal_monitor.tracking.registry.store import find_run, if_present
from conformal_monitor.tracking.registry.versions import find_model, monitored_models, versions_of

EXPERIMENT_TAG = "cm_experiment"
# "EXPERIMENT_ID ROOT_RUN_ID" once there is a ledger. A single word asks for a new one.
LEDGER_TAG = "cm_ledger"
ROOT_TAG = "conformal_monitor.root"

_RUNS, _LEDGER = "conformal-monitor", "conformal-monitor-ledger"
_REFUSED_FOLDER = ("RESOURCE_DOES_NOT_EXIST", "NOT_FOUND", "PERMISSION_DENIED")


def runs_title(model: RegisteredModel | None, name: str, given: str | None = None) -> str:
    if given is None:
        return (model and model.tags.get(EXPERIMENT_TAG)) or _title(_RUNS, name, "/Shared")
    if not on_databricks():
        return given
    # An experiment that is made under /Workspace is not found again by that name.
    return posixpath.join("/Shared", re.sub("^/Workspace/", "/", given).rstrip("/"))


def use_experiment(client: MlflowClient, name: str, given: str | None) -> None:
    """Keep the model's later runs there."""
    if given is not None and (model := find_model(client, name)) is not None:
        title = runs_title(model, name, given)
        if model.tags.get(EXPERIMENT_TAG) != title:
            client.set_registered_model_tag(name, EXPERIMENT_TAG, title)


def experiment_id(client: MlflowClient, name: str, given: str | None = None) -> str:
    """The experiment for a model's runs, made if need be. A deleted one keeps its name."""
    wanted = runs_title(find_model(client, name), name, given)
    title, number = wanted, 1
    while (experiment := client.get_experiment_by_name(title)) is not None:
        if experiment.lifecycle_stage == "active":
            return str(experiment.experiment_id)
        number += 1
        title = f"{wanted} ({number})"
    if title != wanted:
        warn(f"The experiment {wanted!r} was deleted, so new runs go to {title!r}.")
    return str(create_experiment(client, title).experiment_id)


def create_experiment(
    client: MlflowClient, title: str, tags: dict[str, str] | None = None
) -> Experiment:
    """Of several processes that make an experiment at once, all get the winner's."""
    try:
        return client.get_experiment(client.create_experiment(title, tags=tags))
    except MlflowException as error:
        if (experiment := client.get_experiment_by_name(title)) is not None:
            return experiment
        if on_databricks() and error.error_code in _REFUSED_FOLDER:
            raise InputError(
                f"Cannot make the experiment {title!r} ({error.message}). Give --experiment a path "
                "in a workspace folder that exists, and that you may write to."
            ) from error
        raise


def find_ledger(client: MlflowClient, name: str) -> Experiment | str:
    """The ledger's experiment; if the model has never had one, the name to make it under."""
    model = find_model(client, name)
    experiment_id, _, root = (model.tags.get(LEDGER_TAG, "") if model else "").partition(" ")
    if root:
        found = if_present(client.get_experiment, experiment_id)
        if found is None or found.tags.get(ROOT_TAG) != root:
            found = _by_root(client, root)  # a store that was copied may number them anew
        if found is None:
            raise ledger_lost(name, root, f"its experiment (id {experiment_id}) no longer exists")
        return _active(found, name)
    folder = posixpath.dirname(runs_title(model, name))
    title = f"{_title(_LEDGER, model.name if model else name, folder)} {experiment_id}".strip()
    while (found := client.get_experiment_by_name(title)) is not None:
        owners = {owner.name for owner in monitored_models(client, (LEDGER_TAG, mark(found)))}
        if not owners or (model and model.name in owners):  # a rival run may just have said so
            return _active(found, name)
        title += f" {found.tags[ROOT_TAG][:6]}"  # that one went with a model that was renamed
    former = None if model is None or experiment_id else _under_former_name(client, model)
    return title if former is None else _active(former, name)


def remember_ledger(client: MlflowClient, name: str, ledger: Experiment) -> None:
    model = find_model(client, name)
    if model is not None and model.tags.get(LEDGER_TAG) != mark(ledger):
        try:
            client.set_registered_model_tag(name, LEDGER_TAG, mark(ledger))
        except AccessError as error:
            warn(f"The ledger of {name!r} is found by that name alone, so keep it. {error}")


def protect_ledger_of_renamed(client: MlflowClient, name: str) -> None:
    """Before a name is used again: a model that an earlier release knew by it keeps its ledger."""
    if on_databricks() or client.get_experiment_by_name(_title(_LEDGER, name, "")) is None:
        return
    for model in monitored_models(client):
        if LEDGER_TAG not in model.tags and (ledger := _under_former_name(client, model)):
            remember_ledger(client, model.name, ledger)


def mark(ledger: Experiment) -> str:
    return f"{ledger.experiment_id} {ledger.tags[ROOT_TAG]}"


def ledger_lost(name: str, root: str, what: str) -> ConformalMonitorError:
    return ConformalMonitorError(
        f"The ledger of {name!r} is gone or damaged: {what}. Restore it from a backup. "
        f"{new_ledger_advice(root)}"
    )


def new_ledger_advice(root: str) -> str:
    return (
        f"To start a new ledger instead, set the registered model's tag {LEDGER_TAG} to "
        f"new-{root[:6]}; the next audit then reads the log from its start, or from --since."
    )


def _title(kind: str, name: str, folder: str) -> str:
    """On Databricks a name is a path, whose folder must exist."""
    return posixpath.join(folder, f"{kind}-{name}") if on_databricks() else f"{kind}/{name}"


def _active(ledger: Experiment, name: str) -> Experiment:
    if ledger.lifecycle_stage != "active":
        raise ConformalMonitorError(
            f"The ledger of {name!r}, the MLflow experiment {ledger.name!r}, was deleted. Restore "
            f"it with `mlflow experiments restore -x {ledger.experiment_id}`. "
            f"{new_ledger_advice(ledger.tags[ROOT_TAG])}"
        )
    return ledger


def _by_root(client: MlflowClient, root: str) -> Experiment | None:
    if not root.isalnum() or on_databricks():
        return None
    found = client.search_experiments(ViewType.ALL, 1, f"tags.`{ROOT_TAG}` = '{root}'")
    return found[0] if found else None


def _under_former_name(client: MlflowClient, model: RegisteredModel) -> Experiment | None:
    """Earlier releases left no tag, but their runs are in an experiment named after the model."""
    if EXPERIMENT_TAG in model.tags or on_databricks():
        return None
    runs = (find_run(client, v.run_id) for v in versions_of(client, model.name) if v.run_id)
    if (run := next(filter(None, runs), None)) is None:
        return None
    kind, _, former = client.get_experiment(run.info.experiment_id).name.partition("/")
    if kind != _RUNS or find_model(client, former) is not None:
        return None
    return client.get_experiment_by_name(_title(_LEDGER, former, ""))
