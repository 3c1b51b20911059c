"""A loaded model: base model, rule and audit."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
from mlflow.exceptions import MlflowException

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.policy import Policy, resolve_policy
from conformal_monitor.core.rule import Rule
from conformal_monitor.tracking.flavor.classifier import Classifier
from conformal_monitor.tracking.flavor.columns import are_positions, as_frame
from conformal_monitor.tracking.flavor.fetching import base_folder, download
from conformal_monitor.tracking.flavor.folder import read_audit, read_serving
from conformal_monitor.tracking.flavor.following import follower_for
from conformal_monitor.tracking.flavor.outputs import given_probabilities
from conformal_monitor.tracking.flavor.parsed_requests import (
    with_gaps_restored,
    with_words_restored,
)
from conformal_monitor.tracking.flavor.prediction_log import PredictionLog, open_prediction_log
from conformal_monitor.tracking.flavor.scoring import Scoring


class RequestError(MlflowException, InputError):
    """Bad input, in the one form whose message MLflow's server passes on to its caller."""


class ConformalModel:
    """A model of the ``conformal_monitor`` flavor, as :func:`load_model` returns it.

    Attributes
    ----------
    rule, audit
        The frozen thresholds, and what they did on rows that calibration never saw. In a
        model that follows the champion, they are those that it took up last.
    """

    def __init__(self, folder: Path, uri: str | None = None) -> None:
        self._serving = read_serving(folder)
        self._audit = read_audit(folder)
        self._folder = folder.absolute()
        self._scoring: Scoring | None = None
        self._log = open_prediction_log(self._serving.log)
        self._follower = follower_for(self._folder, self._serving, self._audit, uri)

    @property
    def audit(self) -> Audit:
        return self._audit if self._follower is None else self._follower.current()

    @property
    def rule(self) -> Rule:
        return self.audit.rule

    def predict(self, data: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Each row's prediction set, as :meth:`Rule.predict` gives it.

        ``params`` may name a ``policy`` other than the one that the model was logged with.
        """
        try:
            if isinstance(data, pd.DataFrame):
                columns = self._serving.columns or ()
                data = with_words_restored(with_gaps_restored(data, columns), columns)
            answers = self.rule.predict(self.predict_proba(data), self._policy(params or {}))
        except InputError as error:
            raise RequestError.invalid_parameter_value(str(error)) from error
        if isinstance(data, pd.DataFrame | pd.Series):
            answers.index = data.index
        if self._log is not None:
            self._record(self._log, data, answers)
        return answers

    def predict_proba(self, data: Any) -> Any:
        """The probabilities alone, in the order of ``rule.classes``. Nothing is logged."""
        if (scoring := self.load_base()) is not None:
            return scoring(data, self.rule.classes)
        if self._log is not None and not hasattr(data, "dtype"):
            for_the_log = [self._log.options.id, *self._log.options.columns]
            data = as_frame(data).drop(columns=for_the_log, errors="ignore")
        return self.rule.checked(given_probabilities(data, self.rule.classes))

    def load_base(self) -> Scoring | None:
        """Load the base model now, rather than at the first prediction."""
        if self._scoring is None and (scores := self._serving.scores) is not None:
            classifier = Classifier(base_folder(self._folder))
            self._scoring = Scoring(classifier, scores, self._serving.columns)
        return self._scoring

    def get_raw_model(self) -> Self:
        """What MLflow's ``PyFuncModel.get_raw_model`` returns."""
        return self

    def __repr__(self) -> str:
        takes = "probabilities" if self._serving.scores is None else "the base model's inputs"
        return f"Model that takes {takes}\n{self.rule!r}"

    def _policy(self, params: Mapping[str, Any]) -> Policy | None:
        logged = self._serving.policy
        asked = params.get("policy", logged.name)
        if asked != logged.name:
            return resolve_policy(asked)
        return None if logged == Policy() else logged

    def _request(self, data: Any) -> pd.DataFrame | None:
        """The rows by name, even if a list or an array gave the model's own columns without."""
        columns = self._serving.columns or ()
        if not (columns or isinstance(data, pd.DataFrame | Mapping | list)):
            return None
        request = as_frame(data, columns)
        if are_positions(request.columns.tolist()) and request.shape[1] == len(columns):
            return request.set_axis([str(column.name) for column in columns], axis=1)
        return request

    def _record(self, log: PredictionLog, data: Any, answers: pd.DataFrame) -> None:
        request = self._request(data)
        ids = log.ids(request, len(answers))
        kept = [name for name in answers.columns if name.startswith(("proba_", "score_", "rule_"))]
        if ids:
            log.write(ids, {name: answers[name].tolist() for name in kept}, request)
        answers[log.options.id] = pd.Series(map(str, ids), index=answers.index, dtype=object)


def load_model(
    model_uri: str | os.PathLike[str], dst_path: str | os.PathLike[str] | None = None
) -> ConformalModel:
    """Load a model from any MLflow model URI, such as ``models:/churn@champion``, or a folder.

    The base model is loaded at the first prediction, so ``rule`` and ``audit`` can be read even
    where it cannot run. ``dst_path`` is the folder to download to.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> model = cm.load_model("models:/churn@champion")
    >>> model.predict([0.05, 0.95]).prediction_set.tolist()
    [[0], [1]]
    """
    uri = os.fspath(model_uri)
    return ConformalModel(download(uri, None if dst_path is None else os.fspath(dst_path)), uri)
