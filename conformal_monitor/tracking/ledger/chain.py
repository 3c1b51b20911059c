"""An append-only list in MLflow, to which exactly one writer can add each item.

MLflow refuses to change a run's parameter, which makes a parameter the one write-once value
that it has. Items are parameters, spread over linked runs so that reading the last one costs
the same however long the list is.
"""

import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from mlflow import MlflowClient
from mlflow.entities import Experiment, Run, ViewType
from mlflow.exceptions import MlflowException

from conformal_monitor.core.errors import ConformalMonitorError
from conformal_monitor.tracking.registry import experiments
from conformal_monitor.tracking.registry.access import AccessError
from conformal_monitor.tracking.registry.experiments import ROOT_TAG
from conformal_monitor.tracking.registry.platforms import on_databricks
from conformal_monitor.tracking.registry.store import find_run, finished_run, is_active

PAGE_SIZE = 100

_KEEP = {"mlflow.note.content": "Part of conformal-monitor's ledger. Do not edit or delete it."}


@dataclass(frozen=True)
class Root:
    """Where a model's chains begin. Once they have pages, ``run`` is no longer needed."""

    name: str
    experiment: str
    run: str
    tags: Mapping[str, str]

    @classmethod
    def find(cls, client: MlflowClient, name: str) -> Self | None:
        found = experiments.find_ledger(client, name)
        return None if isinstance(found, str) else cls._of(name, found)

    @classmethod
    def ensure(cls, client: MlflowClient, name: str) -> Self:
        found = experiments.find_ledger(client, name)
        if isinstance(found, str):
            # Experiment names are unique, so making the experiment elects one root among rivals.
            offered = finished_run(client, experiments.experiment_id(client, name), "ledger", _KEEP)
            found = experiments.create_experiment(client, found, _KEEP | {ROOT_TAG: offered})
            if found.tags[ROOT_TAG] != offered:
                _withdraw(client, offered)
        experiments.remember_ledger(client, name, found)
        return cls._of(name, found)

    @classmethod
    def _of(cls, name: str, ledger: Experiment) -> Self:
        return cls(name, ledger.experiment_id, ledger.tags[ROOT_TAG], ledger.tags)


class Chain:
    """The end of a list, as of the last ``refresh`` or ``append``.

    An ``expendable`` list that has lost its last page starts again.
    """

    def __init__(
        self, client: MlflowClient, root: Root, kind: str, expendable: bool = False
    ) -> None:
        self._client, self.root, self._kind, self._expendable = client, root, kind, expendable
        self.length = 0
        self._page_is_empty = False
        self.last: str | None = None
        self.note: str | None = None
        self._page = root.tags.get(self._latest_key) or self._page_without_hint()
        self.refresh()

    def refresh(self) -> None:
        page: str | None = self._page
        while page is not None:
            if (run := find_run(self._client, page)) is None:
                break
            self._read(run)
            page = run.data.params.get(self._next_key)
        if is_active(run):
            return
        if not self._expendable:
            raise self._lost(run)
        self._page = finished_run(self._client, self.root.experiment, f"{self._kind} 1", _KEEP)
        self._client.set_experiment_tag(self.root.experiment, self._latest_key, self._page)
        self.length, self.last, self.note, self._page_is_empty = 0, None, None, True

    def page_for_next(self) -> str:
        """The run that will hold the next item, for artifacts that belong with it."""
        if self.length % PAGE_SIZE or self._page_is_empty:
            return self._page
        title = f"{self._kind} {self.length // PAGE_SIZE + 1}"
        offered = finished_run(self._client, self.root.experiment, title, _KEEP)
        page = self._claim(self._page, self._next_key, offered)
        if page != offered:
            _withdraw(self._client, offered)
        self._page, self._page_is_empty = page, True
        return page

    def append(self, item: str) -> bool:
        """Add the item, unless another writer has added one since the last refresh."""
        page = self.page_for_next()
        # Equal values would all succeed, so each is made unique.
        offered = f"{uuid.uuid4().hex} {item}"
        if self._claim(page, str(self.length + 1), offered) != offered:
            return False
        self.length += 1
        self.last, self.note, self._last_page = item, None, page
        if self._page_is_empty:
            self._page_is_empty = False
            self._client.set_experiment_tag(self.root.experiment, self._latest_key, page)
        return True

    def annotate(self, note: str) -> None:
        """Attach a note to the last item. Unlike the item, it can be rewritten."""
        self._client.set_tag(self._last_page, f"note.{self.length}", note)
        self.note = note

    @property
    def _next_key(self) -> str:
        return f"{self._kind}.next_page"

    @property
    def _latest_key(self) -> str:
        return f"{self._kind}.latest_page"

    def _page_without_hint(self) -> str:
        """Earlier releases kept the hint on the root, which may have been tidied away."""
        client, root = self._client, self.root
        if (run := find_run(client, root.run)) is not None:
            return str(run.data.tags.get(self._latest_key, root.run))
        named = f"attributes.run_name LIKE '{self._kind} %'"
        newest = client.search_runs([root.experiment], named, ViewType.ALL, 20)
        return next((page.info.run_id for page in newest if page.data.params), root.run)

    def _lost(self, run: Run | None) -> ConformalMonitorError:
        name, root = self.root.name, self.root.run
        if run is None:
            return experiments.ledger_lost(name, root, "the run with its last entries is missing")
        return ConformalMonitorError(
            f"The run {run.info.run_name!r}, part of the ledger of {name!r}, was deleted. Restore "
            f"it with `mlflow runs restore --run-id {run.info.run_id}`. "
            f"{experiments.new_ledger_advice(root)}"
        )

    def _read(self, run: Run) -> None:
        self._page = run.info.run_id
        numbers = [int(key) for key in run.data.params if key.isdigit()]
        self._page_is_empty = not numbers and self._page != self.root.run
        if numbers:
            self.length, self._last_page = max(numbers), self._page
            self.last = run.data.params[str(self.length)].partition(" ")[2]
            self.note = run.data.tags.get(f"note.{self.length}")

    def _claim(self, run: str, key: str, offered: str) -> str:
        """The value that the parameter ends up with: the offered one, or a rival's."""
        try:
            self._client.log_param(run, key, offered, synchronous=True)
        except MlflowException:
            winner: str | None = self._client.get_run(run).data.params.get(key)
            if winner is None:
                raise
            return winner
        # Databricks makes no promise about simultaneous writers, so there we look again.
        return (
            str(self._client.get_run(run).data.params.get(key, offered))
            if on_databricks()
            else offered
        )


def _withdraw(client: MlflowClient, run_id: str) -> None:
    """An offer that lost does no harm, so it is not worth asking for the right to delete."""
    with suppress(AccessError):
        client.delete_run(run_id)
