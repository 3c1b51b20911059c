"""One face for the base models of every library."""

import json
import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import mlflow.pyfunc
import pandas as pd

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import Label, listing, plain_label
from conformal_monitor.tracking.flavor import function
from conformal_monitor.tracking.flavor.columns import are_positions
from conformal_monitor.tracking.flavor.neural import Network, Pipeline, is_module, is_pipeline

_LIBRARIES = ("xgboost", "lightgbm", "catboost")
_PROBABILITY_OBJECTIVES = {
    "xgboost": ("binary:logistic", "reg:logistic", "multi:softprob"),
    "lightgbm": ("binary", "cross_entropy", "multiclass"),
    "catboost": ("Logloss", "CrossEntropy", "MultiClass", "Focal"),
}


def library_of(model: object) -> str | None:
    """The boosting library that a model comes from, if any."""
    root = type(model).__module__.partition(".")[0]
    return root if root in _LIBRARIES else None


class Classifier:
    """A logged base model, loaded.

    A library's pyfunc returns hard labels, so the model inside it is asked directly. Only a
    generic pyfunc, which shows no such model, is called as it is. A function and a torch module
    count as generic too: nothing says what their outputs mean.
    """

    def __init__(self, folder: Path) -> None:
        try:
            self._pyfunc = mlflow.pyfunc.load_model(str(folder), suppress_warnings=True)
        except Exception as error:
            raise InputError(
                f"The base model cannot be loaded here ({type(error).__name__}: {error}). "
                "Install its requirements, or give its own modules with code_paths."
            ) from error
        try:
            self._raw = self._pyfunc.get_raw_model()
        except NotImplementedError:
            self._raw = None
        self.library = library_of(self._raw)
        self.pipeline = None
        if is_pipeline(self._raw):
            self.pipeline = Pipeline(self._raw, self._pyfunc.model_config or {})
        self._predict = self.pipeline or self._probability_function()
        self._generic_predict: Callable[[Any], Any] = self._pyfunc.predict
        if is_module(self._raw) and self._pyfunc.metadata.get_input_schema() is None:
            self._generic_predict = Network(self._raw)

    @property
    def generic(self) -> bool:
        return self._predict is None

    @property
    def is_function(self) -> bool:
        return bool(self._pyfunc.loader_module == function.__name__)

    @cached_property
    def classes(self) -> tuple[Label, ...] | None:
        """The labels of its columns; None if it knows only their positions."""
        if self.pipeline is not None:
            return tuple(self.pipeline.labels) if len(self.pipeline.labels) > 1 else None
        steps = getattr(self._raw, "steps", None)
        last = steps[-1][1] if steps else getattr(self._raw, "best_estimator_", self._raw)
        found = getattr(self._raw, "classes_", None)
        if found is None or library_of(last) == "xgboost" or not len(found):
            return None
        if isinstance(found, list) and hasattr(found[0], "__len__") and hasattr(found[0], "dtype"):
            raise InputError("The base model predicts several targets. Register one for each.")
        return tuple(map(plain_label, found))

    @cached_property
    def names(self) -> list[str] | None:
        """The columns that it was fitted on, if they had names."""
        if self.library == "lightgbm":
            found = self._booster.feature_name()
            return None if found[0] == "Column_0" else found
        for attribute in ("feature_names_in_", "feature_names", "feature_names_"):
            if (found := getattr(self._raw, attribute, None)) is not None:
                names = [str(name) for name in found]
                return None if self.library and are_positions(names) else names
        return None

    @cached_property
    def width(self) -> int | None:
        """The number of columns that it was fitted on."""
        if self.library == "catboost":
            return len(self._raw.feature_names_)
        if self.library:
            booster = self._booster
            return int(
                booster.num_features() if self.library == "xgboost" else booster.num_feature()
            )
        return 1 if self._takes_documents else getattr(self._raw, "n_features_in_", None)

    def categorical(self) -> list[int]:
        """The positions of the columns that must arrive as pandas categories."""
        if self.library == "xgboost":
            return [at for at, kind in enumerate(self._booster.feature_types or ()) if kind == "c"]
        if self.library == "lightgbm" and self._booster.pandas_categorical:
            text = self._booster.model_to_string(num_iteration=1)
            declared = re.search(r"\[categorical_feature: ([\d,]+)\]", text)
            positions = [int(at) for at in declared[1].split(",")] if declared else []
            # If the counts differ, some were plain numbers, and it does not record which.
            return positions if len(positions) == len(self._booster.pandas_categorical) else []
        found = getattr(self._raw, "is_categorical_", None)  # scikit-learn's own booster
        if found is not None and isinstance(self._raw.categorical_features, str):
            return [at for at, is_one in enumerate(found) if is_one]
        return []

    @property
    def knows_only_codes(self) -> bool:
        """Whether it goes by a category's position in its list, as XGBoost did before 3.1."""
        if self.library != "xgboost":
            return False
        return not hasattr(self._booster, "get_categories") or bool(
            self._booster.get_categories().empty()
        )

    def __call__(self, data: Any) -> Any:
        try:
            if self._predict is None:
                return self._generic_predict(data)
            return self._predict(self._as_fitted(data))
        except Exception as error:
            gaps = data.columns[data.isna().any()] if isinstance(data, pd.DataFrame) else ()
            remedy = (
                f"Column {listing(gaps)} has missing values: fill them, or let the model impute."
                if len(gaps)
                else "Give it the columns and types that it was trained on."
            )
            raise InputError(
                f"The base model cannot score these rows "
                f"({type(error).__name__}: {_reason(error)}). {remedy}"
            ) from error

    def _as_fitted(self, data: Any) -> Any:
        if not isinstance(data, pd.DataFrame) or self.names:
            return data
        if self._takes_documents:
            return data.iloc[:, 0]
        return data if self.width is None else data.to_numpy()

    @cached_property
    def _takes_documents(self) -> bool:
        steps = getattr(getattr(self._raw, "best_estimator_", self._raw), "steps", None)
        return bool(steps and hasattr(steps[0][1], "build_analyzer"))

    @property
    def _booster(self) -> Any:
        if hasattr(self._raw, "get_booster"):
            return self._raw.get_booster()
        return getattr(self._raw, "booster_", self._raw)

    def _probability_function(self) -> Callable[[Any], Any] | None:
        raw = self._raw
        if hasattr(raw, "predict_proba"):
            return raw.predict_proba  # type: ignore[no-any-return]
        if self.library:
            return self._booster_function(self.library)
        if hasattr(raw, "get_params"):
            raise InputError(
                f"The base model, a {type(raw).__name__}, has no predict_proba, and hard labels "
                "cannot be calibrated. Use a classifier that gives probabilities, or wrap this "
                "one in scikit-learn's CalibratedClassifierCV."
            )
        return None

    def _booster_function(self, library: str) -> Callable[[Any], Any]:
        booster = self._booster
        if library == "xgboost":
            objective = json.loads(booster.save_config())["learner"]["objective"]["name"]
        elif library == "lightgbm":
            objective = booster.dump_model(num_iteration=1).get("objective", "custom").split()[0]
        else:
            objective = booster.get_all_params()["loss_function"].partition(":")[0]
        if objective not in _PROBABILITY_OBJECTIVES[library]:
            raise InputError(
                f"The base model's objective, {objective!r}, does not give probabilities. "
                f"Train it with one of {listing(_PROBABILITY_OBJECTIVES[library])}."
            )
        if library == "xgboost":
            import xgboost

            return lambda data: booster.predict(xgboost.DMatrix(data, enable_categorical=True))
        if library == "catboost":
            return lambda data: booster.predict(data, prediction_type="Probability")
        return booster.predict  # type: ignore[no-any-return]


def _reason(error: Exception) -> str:
    text = str(error).strip()
    if text.startswith("Failed to enforce schema"):
        # MLflow prints the rows and the schema first, and what is wrong with them last.
        return " ".join(text.rpartition("'. Error: ")[2].split())[:400].rstrip(".")
    return text.partition("\n")[0][-300:].rstrip(".")
