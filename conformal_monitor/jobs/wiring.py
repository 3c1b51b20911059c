"""Handing the loop a real log, and a model's ledger and registry in MLflow."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from conformal_monitor.alerts.outbox import LedgerOutbox
from conformal_monitor.core.audit import Audit
from conformal_monitor.core.diagnosis import Diagnosis
from conformal_monitor.core.errors import warn
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.data.log import Log, open_log
from conformal_monitor.diagnosis.features import inputs_of, matched
from conformal_monitor.jobs.diagnosis import comparable_rows, diagnose
from conformal_monitor.jobs.optional import optional_step
from conformal_monitor.jobs.report import ARTIFACT
from conformal_monitor.jobs.run_reports import RunReports
from conformal_monitor.jobs.workspace import WorkspaceWriter
from conformal_monitor.loop.interfaces import CannotPublishError, Observer, Stage
from conformal_monitor.loop.run import Loop
from conformal_monitor.loop.state import BaselineState
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.ledger.overviews import keep_overview
from conformal_monitor.tracking.ledger.reader import champion_version
from conformal_monitor.tracking.ledger.writer import MlflowLedger, SupersededError
from conformal_monitor.tracking.registry import models
from conformal_monitor.tracking.registry.experiments import use_experiment
from conformal_monitor.tracking.registry.platforms import artifact_page, run_in
from conformal_monitor.tracking.registry.store import connect, run_link
from conformal_monitor.tracking.registry.versions import MissingFilesError

T = TypeVar("T")

_WORTH_A_REPORT = {*TROUBLE, "challenger", "retrain", "promoted", "unknown_class"}


def with_model(
    name: str,
    settings: Settings,
    work: Callable[["Model"], T],
    data: Any = None,
    observer: Observer | None = None,
) -> T:
    """Do ``work`` on the latest state, and again whenever another run writes first."""
    client = connect()
    champion_version(client, name)
    use_experiment(client, name, settings.experiment)
    workspace = [WorkspaceWriter(settings.workspace, name)] if settings.workspace else []
    ledger, recorder = MlflowLedger(client, name), _Recorder(observer or Observer(), *workspace)
    before = ledger.address
    try:
        while True:
            try:
                ledger.finish_last()
                with Model(ledger, settings, data, recorder) as model:
                    result = work(model)
                    model.log_report()
                if ledger.address != before:
                    with optional_step("Updating the overview of all models"):
                        keep_overview(ledger)
                return result
            except SupersededError:
                ledger.refresh()
    finally:
        ledger.unlock()


class _Recorder(Observer):
    """What a job has committed, over all its tries. ``observer`` and ``others`` hear of it too."""

    def __init__(self, observer: Observer, *others: Observer) -> None:
        self._observer, self._others = observer, others
        self.windows: list[WindowRecord] = []
        self.events: list[Event] = []

    def stage(self, name: Stage, work: Callable[[], T]) -> T:
        return self._observer.stage(name, work)

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        self.windows += [item for item in items if isinstance(item, WindowRecord)]
        self.events += [item for item in items if isinstance(item, Event)]
        for observer in (self._observer, *self._others):
            observer.committed(items)


class Model(ExitStack):
    """A monitored model's ``loop``, with its log open for as long as this context is."""

    def __init__(
        self, ledger: MlflowLedger, settings: Settings, data: Any, committed: _Recorder
    ) -> None:
        super().__init__()
        self.ledger, self.client, self.name = ledger, ledger.client, ledger.name
        self.settings, self.committed, self._data = settings, committed, data
        self._reports = RunReports(self.client, self.name)
        self.loop = Loop(
            settings,
            ledger,
            _Registry(self),
            open_log=lambda: self.log,
            outbox=LedgerOutbox(self.name, settings, self._report_link, self._fill_link),
            diagnose=self._diagnose_if_possible,
            observer=committed,
        )

    @cached_property
    def log(self) -> Log:
        draft = self.loop.draft
        champion = self.client, self.name, draft.champion.version
        log = open_log(
            self.settings,
            draft.audit().rule.classes,
            source=self._data,
            scorer=lambda: models.scorer(*champion),
            exclude_ids=lambda: models.reference_ids(*champion),
            position=draft.state.position,
            registered_id=lambda: models.id_column(*champion),
        )
        return self.enter_context(log)

    def link(self, baseline: BaselineState | None = None) -> str | None:
        return run_link(self.client, (baseline or self.loop.draft.champion).run_id)

    def diagnose(self, baseline: BaselineState, first: int, last: int) -> Diagnosis | None:
        """Windows ``first`` to ``last`` against a version's reference; None without features.

        A version that stored no features is stood in for by its own earlier windows.
        """
        current = self._features(first, last)
        reference = models.reference_features(self.client, self.name, baseline.version)
        if reference is None and first > baseline.first_window and inputs_of(current).size:
            reference = inputs_of(self._features(baseline.first_window, first - 1))
        if reference is None or (sides := matched(reference, current)) is None:
            return None
        return diagnose(self.client, baseline.run_id, *sides, self.settings, last)

    def features_to_store(self, parent: int, first: int, last: int) -> pd.DataFrame | None:
        """Only columns that the parent stored, so that nothing new reaches MLflow unasked."""
        stored = models.reference_features(self.client, self.name, parent)
        if stored is None or not self.settings.store_features:
            return None
        sides = matched(stored, self._features(first, last))
        return None if sides is None else sides[1]

    def log_report(self) -> None:
        """Bring the reports in MLflow up to date, after a job in which something happened."""
        draft, events = self.loop.draft, self.committed.events
        routine = {"promoted"} if draft.strategy.is_routine else set()
        eventful = any(event.kind in _WORTH_A_REPORT - routine for event in events)
        if eventful or self._reports.linked:
            versions = {event.version for event in events}
            kept = [b for b in draft.state.baselines if b.version in versions]
            run_ids = [baseline.run_id for baseline in (draft.champion, *kept)]
            self.committed.stage("report", lambda: self._reports.at_end(run_ids))

    def _report_link(self, baseline: BaselineState) -> str | None:
        return artifact_page(self.link(baseline), ARTIFACT)

    def _fill_link(self, link: str) -> None:
        """The link alone names the run, since its alert may be left over from an earlier job."""
        self._reports.before_alert(run_in(link), len(self.committed.events))

    def _diagnose_if_possible(
        self, baseline: BaselineState, first: int, last: int
    ) -> Diagnosis | None:
        with optional_step("The diagnosis of features"):
            return self.diagnose(baseline, first, last)
        return None

    def _features(self, first: int, last: int) -> pd.DataFrame:
        limit, seed = self.settings.diagnosis_rows, self.settings.seed
        return comparable_rows(self.log.rows(first, last, limit=limit, seed=seed, features=True))


@dataclass
class _Registry:
    model: Model

    def alias(self, name: str) -> int | None:
        return models.alias_version(self.model.client, self.model.name, name)

    def audit(self, version: int) -> Audit | None:
        stored = self.model.client, self.model.name, version
        if not models.has_version(*stored):
            return None
        try:
            return models.read_version(*stored).audit
        except MissingFilesError as error:
            if (kept := self.model.ledger.audit_of(version, models.tagged_rule(*stored))) is None:
                raise
            warn(f"{error} The ledger's copy of its thresholds is used.")
            return kept

    def find_rule(self, rule_id: str) -> int | None:
        return models.find_rule(self.model.client, self.model.name, rule_id)

    def follow_interval(self, version: int) -> float | None:
        return models.follow_interval(self.model.client, self.model.name, version)

    def publish(self, parent: int, audit: Audit, key: str, details: Json) -> int:
        model, features = self.model, None
        # Versions that come with every window share the base model and its features.
        is_routine = model.loop.draft.strategy.is_routine
        if not is_routine:
            with optional_step("Sampling features for later diagnoses"):
                span = details["first_window"], details["last_window"]
                features = model.features_to_store(parent, *span)
        try:
            return models.publish_recalibrated(
                model.client,
                model.name,
                parent,
                audit,
                key,
                details,
                features,
                share_base=is_routine,
            )
        except MissingFilesError as error:
            raise CannotPublishError(str(error)) from None
