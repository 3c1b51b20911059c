"""A client whose refusals say which permission is missing, and on what.

MLflow's basic auth answers "Permission denied" and no more.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED, UNAUTHENTICATED

from conformal_monitor.core.errors import ConformalMonitorError

# The client's methods, by the permission that they need and by what their first argument names.
_NEEDS = {
    ("READ", "model"): "get_registered_model get_model_version get_model_version_download_uri",
    ("EDIT", "model"): "create_model_version update_model_version set_model_version_tag "
    "update_registered_model set_registered_model_tag set_registered_model_alias",
    ("MANAGE", "model"): "delete_registered_model_alias",
    ("READ", "title"): "get_experiment_by_name",
    ("READ", "experiment"): "get_experiment",
    ("EDIT", "experiment"): "create_run create_logged_model set_experiment_tag",
    ("READ", "run"): "get_run download_artifacts list_artifacts",
    ("EDIT", "run"): "update_run set_tag log_param log_batch log_inputs log_outputs log_text "
    "log_dict log_artifacts",
    ("MANAGE", "run"): "delete_run",
}
_IN_UNITY_CATALOG = {"READ": "EXECUTE", "EDIT": "ownership", "MANAGE": "ownership"}


class AccessError(ConformalMonitorError, MlflowException):
    """MLflow refused this account."""


class Client(MlflowClient):
    def _refusal(self, permission: str, kind: str, target: str) -> str:
        what = f"the experiment {target!r}"
        if kind == "model":
            what = f"the registered model {target!r}"
            if str(self._registry_uri).startswith("databricks-uc"):
                permission = _IN_UNITY_CATALOG[permission]
        elif kind != "title":
            what = f"the experiment of run {target}" if kind == "run" else f"experiment {target}"
            with suppress(MlflowException):  # without READ, its id is all that we can know
                if kind == "run":
                    target = MlflowClient.get_run(self, target).info.experiment_id
                name = MlflowClient.get_experiment(self, target).name
                what = f"the experiment {name!r} (id {target})"
        return (
            f"MLflow refused this account: it needs {permission} on {what}. Have that granted, "
            "then run this again."
        )


def _explaining(method: str, permission: str, kind: str) -> Callable[..., Any]:
    def call(client: Client, *given: Any, **named: Any) -> Any:
        try:
            return getattr(MlflowClient, method)(client, *given, **named)
        except AccessError:
            raise
        except MlflowException as error:
            if error.error_code == "UNAUTHENTICATED":
                raise AccessError(
                    "MLflow does not know this account. Check MLFLOW_TRACKING_USERNAME and "
                    "MLFLOW_TRACKING_PASSWORD, or the token.",
                    UNAUTHENTICATED,
                ) from error
            # Artifact transfers pass on only the text of the refusal.
            if error.error_code != "PERMISSION_DENIED" and "403 Client Error" not in str(error):
                raise
            target = str(next(iter([*given, *named.values()])))
            raise AccessError(
                client._refusal(permission, kind, target), PERMISSION_DENIED
            ) from error

    return call


for (_permission, _kind), _methods in _NEEDS.items():
    for _method in _methods.split():
        setattr(Client, _method, _explaining(_method, _permission, _kind))
