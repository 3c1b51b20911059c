"""An append-only list in MLflow, to which exactly one writer can add each item.

MLflow refuses to change a run's parameter, which makes a parameter the one write-once value
that it has. Items are parameters, spread over linked runs so that reading the last one costs
the same however long the list is.
"""

import uuid
from dataclasses import dataclass
from typing import Self

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from conformal_monitor.tracking.registry.store import (
    ensure_experiment,
    experiment_id,
    find_experiment,
    finished_run,
)

PAGE_SIZE = 100

_ROOT_TAG = "conformal_monitor.root"
_KEEP = {"mlflow.note.content": "Part of conformal-monitor's ledger. Do not edit or delete it."}


@dataclass(frozen=True)
class Root:
    """Where a model's chains begin."""

    experiment: str
    run: str

    @classmethod
    def find(cls, client: MlflowClient, name: str) -> Self | None:
        experiment = find_experiment(client, _title(name))
        if experiment is None:
            return None
        return cls(experiment.experiment_id, experiment.tags[_ROOT_TAG])

    @classmethod
    def ensure(cls, client: MlflowClient, name: str) -> Self:
        if (found := cls.find(client, name)) is not None:
            return found
        # Experiment names are unique, so making the experiment elects one root among rivals.
        offered = finished_run(client, experiment_id(client, name), "ledger", _KEEP)
        experiment = ensure_experiment(client, _title(name), _KEEP | {_ROOT_TAG: offered})
        if experiment.tags[_ROOT_TAG] != offered:
            client.delete_run(offered)
        return cls(experiment.experiment_id, experiment.tags[_ROOT_TAG])


class Chain:
    """The end of a list, as of the last ``refresh`` or ``append``."""

    def __init__(self, client: MlflowClient, root: Root, kind: str) -> None:
        self._client, self._root, self._kind = client, root, kind
        self._page = client.get_run(root.run).data.tags.get(f"{kind}.latest_page", root.run)
        self.length = 0
        self._page_is_empty = False
        self.last: str | None = None
        self.note: str | None = None
        self.refresh()

    def refresh(self) -> None:
        run = self._client.get_run(self._page)
        self._read(run)
        while (following := run.data.params.get(self._next_key)) is not None:
            run = self._client.get_run(following)
            self._read(run)

    def page_for_next(self) -> str:
        """The run that will hold the next item, for artifacts that belong with it."""
        if self.length % PAGE_SIZE or self._page_is_empty:
            return self._page
        title = f"{self._kind} {self.length // PAGE_SIZE + 1}"
        offered = finished_run(self._client, self._root.experiment, title, _KEEP)
        page = self._claim(self._page, self._next_key, offered)
        if page != offered:
            self._client.delete_run(offered)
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
            self._client.set_tag(self._root.run, f"{self._kind}.latest_page", page)
        return True

    def annotate(self, note: str) -> None:
        """Attach a note to the last item. Unlike the item, it can be rewritten."""
        self._client.set_tag(self._last_page, f"note.{self.length}", note)
        self.note = note

    @property
    def _next_key(self) -> str:
        return f"{self._kind}.next_page"

    def _read(self, run: Run) -> None:
        self._page = run.info.run_id
        numbers = [int(key) for key in run.data.params if key.isdigit()]
        self._page_is_empty = not numbers and self._page != self._root.run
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
        return offered


def _title(name: str) -> str:
    return f"conformal-monitor-ledger/{name}"
