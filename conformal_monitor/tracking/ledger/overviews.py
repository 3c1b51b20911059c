"""Each model's overview, kept where one search returns those of all models.

The ledger is the truth, and this is a cache in two tags of its experiment. A writer sets the tag
``HEAD_TAG`` to an entry's unique address *before* it appends that entry. So an overview that names
the same address is of the last entry, whoever was killed or overtaken on the way. Any other
overview, and any that is missing, is made anew from the ledger. A third tag says where the
model's latest report is.
"""

from collections.abc import Mapping
from datetime import UTC, datetime

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from pydantic import ValidationError

from conformal_monitor._version import __version__
from conformal_monitor.core.errors import ConformalMonitorError, warn
from conformal_monitor.core.standing import RECENT_WINDOWS
from conformal_monitor.loop.overview import Fleet, LoggedReport, Overview
from conformal_monitor.loop.state import Stored
from conformal_monitor.loop.status import standing
from conformal_monitor.tracking.ledger.format import Entry
from conformal_monitor.tracking.ledger.reader import Summary, champion_version
from conformal_monitor.tracking.ledger.writer import HEAD_TAG, MlflowLedger
from conformal_monitor.tracking.registry.experiments import LEDGER_TAG, mark
from conformal_monitor.tracking.registry.store import connect
from conformal_monitor.tracking.registry.versions import all_pages, monitored_models

OVERVIEW_TAG = "conformal_monitor.overview"
REPORT_TAG = "conformal_monitor.report"
_LONGEST_TAG = 5000  # bytes
_MOST_WINDOWS = 300  # how far back the last labelled window is looked for


class _Cached(Stored):
    release: str
    entry: str
    overview: Overview


def read_fleet(name: str | None = None) -> Fleet:
    """All models, or the one named. One of many that cannot be read does not hide the others."""
    client = connect()
    if name is not None:
        return Fleet({name: _from_ledger(client, name)}, {})
    fleet, ledgers = Fleet({}, {}), _ledger_tags(client)
    for model in monitored_models(client):
        tags = ledgers.get(model.tags.get(LEDGER_TAG, ""), {})
        if (report := _report(tags)) is not None:
            fleet.reports[model.name] = report
        cached = _current(tags)
        champion = str((model.aliases or {}).get("champion"))
        if cached is not None and str(cached.standing.champion) == champion:
            fleet.models[model.name] = cached
            continue
        try:
            fleet.models[model.name] = _from_ledger(client, model.name)
        except (ConformalMonitorError, MlflowException, OSError, ValueError) as error:
            fleet.unreadable[model.name] = str(error)
    return fleet


def keep_overview(ledger: MlflowLedger) -> None:
    """One that is too long for a tag, as with hundreds of classes, is not kept."""
    if ledger.root is None or ledger.address is None:
        return
    text = _Cached(
        release=__version__,
        entry=ledger.address,
        overview=_overview(ledger),
    ).model_dump_json()
    if len(text.encode()) <= _LONGEST_TAG:
        ledger.client.set_experiment_tag(ledger.root.experiment, OVERVIEW_TAG, text)


def note_report(client: MlflowClient, summary: Summary, run_id: str) -> None:
    """That the report of this summary has just been logged to that run."""
    if summary.experiment is None or not summary.history.windows:
        return
    report = LoggedReport(
        experiment=client.get_run(run_id).info.experiment_id,
        run=run_id,
        window=summary.history.windows[-1].number,
    )
    client.set_experiment_tag(summary.experiment, REPORT_TAG, report.model_dump_json())


def _from_ledger(client: MlflowClient, name: str) -> Overview:
    version = champion_version(client, name)
    return _overview(MlflowLedger(client, name), version)


def _overview(ledger: MlflowLedger, alias: int | None = None) -> Overview:
    """The last overview that was kept, brought up to date; or else one from the latest entries."""
    state = ledger.state()
    overview = Overview(standing=standing(state, alias))
    if ledger.root is None:
        return overview
    known = _parsed(ledger.client.get_experiment(ledger.root.experiment).tags)
    first = min(state.last_window - RECENT_WINDOWS + 1, state.latest.judged or state.last_window)
    first = max(first, state.last_window - _MOST_WINDOWS)
    newer: list[Entry] = []
    address, entries = ledger.address, ledger.newest_first()
    while address is not None:
        if known is not None and address == known.entry:
            overview = known.overview.model_copy(update={"standing": overview.standing})
            break
        if (entry := next(entries, None)) is None or entry.state.last_window < first:
            break
        newer.append(entry)
        address = entry.previous
    for entry in reversed(newer):
        if windows := [window for window in entry.windows if window.number >= first]:
            baselines = {stored.number: stored.open() for stored in entry.state.baselines}
            audited = datetime.fromtimestamp(entry.written_ms // 1000, UTC)
            overview.take_in((window.open(baselines) for window in windows), audited)
    if alias not in (None, getattr(state.baseline(state.champion), "version", None)):
        overview.rates = None  # they are another version's
    return overview


def _ledger_tags(client: MlflowClient) -> dict[str, Mapping[str, str]]:
    """Those of each ledger's experiment, by the mark that its model bears."""
    wanted = f"tags.`{HEAD_TAG}` LIKE '%'"
    found = all_pages(
        lambda token: client.search_experiments(filter_string=wanted, page_token=token)
    )
    try:
        return {mark(experiment): experiment.tags for experiment in found}
    except MlflowException as error:
        warn(f"The experiments cannot be searched, so each model's ledger is read: {error}")
        return {}


def _current(tags: Mapping[str, str]) -> Overview | None:
    """The overview, if it is of its ledger's last entry."""
    cached = _parsed(tags)
    return cached.overview if cached and cached.entry == tags.get(HEAD_TAG) else None


def _parsed(tags: Mapping[str, str]) -> _Cached | None:
    """None for a tag that is absent, damaged or of another release: the ledger stands in."""
    try:
        cached = _Cached.model_validate_json(tags.get(OVERVIEW_TAG, ""))
    except ValidationError:
        return None
    return cached if cached.release == __version__ else None


def _report(tags: Mapping[str, str]) -> LoggedReport | None:
    """None for a tag that is absent or damaged: the page then says that it links elsewhere."""
    try:
        return LoggedReport.model_validate_json(tags.get(REPORT_TAG, ""))
    except ValidationError:
        return None
