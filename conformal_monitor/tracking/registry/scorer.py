"""A version's base model, for audits of logs that hold features and no probabilities."""

import io
import tempfile
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from conformal_monitor.core.inputs import Label
from conformal_monitor.tracking.flavor.classifier import Classifier
from conformal_monitor.tracking.flavor.columns import Column, are_positions
from conformal_monitor.tracking.flavor.folder import Scores
from conformal_monitor.tracking.flavor.scoring import Scoring

# Spark unpickles a scorer for every task, but its worker loads the model once.
_loaded: dict[str, tuple[Classifier, tempfile.TemporaryDirectory[str]]] = {}


class StoredScorer:
    """Holds the model's files, so that a Spark worker needs no access to MLflow's store.

    ``columns`` are those that it reads; None if it takes every feature, in order.
    """

    def __init__(
        self,
        folder: Path,
        scores: Scores,
        columns: tuple[Column, ...] | None,
        classes: Sequence[Label],
    ) -> None:
        archive = io.BytesIO()
        with zipfile.ZipFile(archive, "w") as files:
            for path in folder.rglob("*"):
                files.write(path, path.relative_to(folder))
        self._files, self._key = archive.getvalue(), uuid.uuid4().hex
        self._scores, self._inputs, self._classes = scores, columns, tuple(classes)
        names = [column.name for column in columns or () if column.required]
        self.columns = None if are_positions(names) else [str(name) for name in names]

    @property
    def inputs(self) -> tuple[Column, ...]:
        """What registration saw of each column."""
        return self._inputs or ()

    def __call__(self, features: pd.DataFrame) -> NDArray[Any]:
        """n x K probabilities in the order of the rule's classes."""
        return Scoring(self._classifier(), self._scores, self._inputs)(features, self._classes)

    def _classifier(self) -> Classifier:
        if (found := _loaded.get(self._key)) is None:
            folder = tempfile.TemporaryDirectory()
            zipfile.ZipFile(io.BytesIO(self._files)).extractall(folder.name)
            found = Classifier(Path(folder.name)), folder
            _loaded.clear()
            _loaded[self._key] = found
        return found[0]
