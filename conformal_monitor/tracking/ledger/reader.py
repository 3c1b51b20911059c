"""Reading a model's ledger."""

from dataclasses import dataclass

from mlflow import MlflowClient

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.history import Baseline, Event, History, WindowRecord
from conformal_monitor.tracking.ledger.writer import Journal
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry.store import connect


@dataclass(frozen=True)
class Summary:
    """The end of a history. ``run_id`` is the run with the champion's windows, if it has any."""

    history: History
    run_id: str | None
    challenger: int | None
    undelivered: int


def monitored_names() -> list[str]:
    client = connect()
    names: list[str] = []
    token = None
    while True:
        page = client.search_registered_models("tags.conformal_monitor = 'true'", page_token=token)
        names += [model.name for model in page]
        if not (token := page.token):
            return sorted(names)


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
    journal = Journal(client, name)
    state = journal.state()
    after = 0 if recent is None else max(0, state.last_window - recent)
    baselines, windows, events = read_since(journal, after + 1)
    champion = next((b for b in state.baselines if b.number == state.champion), None)
    if champion is not None and champion.version == version:
        number, run_id = champion.number, champion.run_id
    else:
        # No run has met this version yet, so it is shown as the next one will adopt it.
        number, run_id = state.baselines_made + 1, None
        audit = registry.read_version(client, name, version).audit
        baselines[number] = Baseline(number, version, audit, state.last_window + 1)
    challenger = None if state.challenger is None else state.challenger.version
    history = History(name, baselines, tuple(windows), tuple(events), number)
    return Summary(history, run_id, challenger, len(state.outbox))


def read_since(
    journal: Journal, first_window: int
) -> tuple[dict[int, Baseline], list[WindowRecord], list[Event]]:
    """The windows from ``first_window`` on, with their baselines and events."""
    baselines: dict[int, Baseline] = {}
    windows: list[WindowRecord] = []
    events: list[Event] = []
    for entry in journal.newest_first():
        if first_window > 1 and entry.state.last_window < first_window and baselines:
            break
        for stored in entry.state.baselines:
            if stored.number not in baselines:
                baselines[stored.number] = stored.open()
        windows += [w.open(baselines) for w in reversed(entry.windows) if w.number >= first_window]
        events += [
            e for e in reversed(entry.events) if first_window == 1 or e.window >= first_window
        ]
    return dict(sorted(baselines.items())), windows[::-1], events[::-1]
