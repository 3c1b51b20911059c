"""Reading a model's ledger."""

from dataclasses import dataclass

from mlflow import MlflowClient

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.history import Baseline, History
from conformal_monitor.loop.status import standing
from conformal_monitor.tracking.ledger.writer import MlflowLedger
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect
from conformal_monitor.tracking.registry.versions import monitored_models


@dataclass(frozen=True)
class Summary:
    """The end of a history. ``run_id`` is the run with the champion's windows, if it has any.

    ``experiment`` is the ledger's, once there is one.
    """

    history: History
    run_id: str | None
    experiment: str | None


def monitored_names() -> list[str]:
    return sorted(model.name for model in monitored_models(connect()))


def champion_version(client: MlflowClient, name: str) -> int:
    version = registry.alias_version(client, name, "champion")
    if version is None:
        raise InputError(
            f"There is no model {name!r} with a @champion in this MLflow store. Run "
            "`conformal-monitor register`, set the alias, or check MLFLOW_TRACKING_URI."
        )
    return version


def read_history(name: str) -> History:
    return read_summary(name, recent=None).history


def read_summary(name: str, recent: int | None = 20) -> Summary:
    client = connect()
    version = champion_version(client, name)
    ledger = MlflowLedger(client, name)
    state = ledger.state()
    after = 0 if recent is None else max(0, state.last_window - recent)
    baselines, windows, events = ledger.read_since(after + 1)
    champion = state.baseline(state.champion)
    if champion is not None and champion.version == version:
        number, run_id = champion.number, champion.run_id
    else:
        # No run has met this version yet, so it is shown as the next one will adopt it.
        number, run_id = state.baselines_made + 1, None
        audit = registry.read_version(client, name, version).audit
        baselines[number] = Baseline(number, version, audit, state.last_window + 1)
    now = standing(state, alias=version)
    history = History(name, baselines, tuple(windows), tuple(events), number, now)
    return Summary(history, run_id, None if ledger.root is None else ledger.root.experiment)
