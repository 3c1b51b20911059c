"""Saving a fitted object in its own library's MLflow flavor."""

import inspect
import tempfile
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import mlflow.pyfunc

from conformal_monitor.core.errors import ConformalMonitorWarning, InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor import function
from conformal_monitor.tracking.flavor.classifier import library_of
from conformal_monitor.tracking.flavor.neural import Pipeline, is_module, is_pipeline
from conformal_monitor.tracking.packaging.contents import (
    Contents,
    own_code_by_value,
    python_files,
    requirements,
)


def save_fitted(model: Any, folder: Path, code_paths: Sequence[Path]) -> str | None:
    """Returns a digest of the object, if its files would differ each time that it is saved."""
    contents = None
    if is_pipeline(model):
        _save_pipeline(model, folder, code_paths)
    elif is_module(model) and hasattr(model, "save") and hasattr(model, "original_name"):
        _save_module(model, folder, code_paths, set())  # TorchScript holds its own code
    elif callable(model) and not _has_own_flavor(model):
        with own_code_by_value(model, code_paths) as contents:
            save = _save_module if is_module(model) else _save_function
            save(model, folder, code_paths, contents.modules)
    else:
        _refuse_unusable(model)
        contents = Contents(model)
        _save_estimator(model, folder, code_paths, contents)
    if contents is None:
        return None
    for file in python_files(code_paths):
        contents.digest.update(file.read_bytes())
    return contents.digest.hexdigest()[:32]


def _has_own_flavor(model: Any) -> bool:
    return hasattr(model, "predict_proba") or isinstance(model, mlflow.pyfunc.PythonModel)


def _save_estimator(
    model: Any, folder: Path, code_paths: Sequence[Path], contents: Contents
) -> None:
    library = library_of(model)
    options: dict[str, Any]
    if isinstance(model, mlflow.pyfunc.PythonModel):
        flavor, needs, options = "pyfunc", {"cloudpickle"}, {"python_model": model}
    elif library and not (library == "lightgbm" and hasattr(model, "get_params")):
        needs = {"sklearn"} if library == "xgboost" and hasattr(model, "get_params") else set()
        keyword = {"xgboost": "xgb", "lightgbm": "lgb", "catboost": "cb"}[library] + "_model"
        flavor, options = library, {keyword: model}
    else:
        options = _serialization(model, contents)
        options |= {"sk_model": model, "pyfunc_predict_fn": "predict_proba"}
        flavor, needs = "sklearn", {"sklearn", options["serialization_format"]}
    _save(flavor, folder, code_paths, requirements(needs, contents.modules, code_paths), options)


def _save_function(model: Any, folder: Path, code_paths: Sequence[Path], held: set[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        stored = Path(scratch, "function.pkl")
        with stored.open("wb") as file:
            cloudpickle.dump(model, file)
        options = {"loader_module": function.__name__, "data_path": str(stored)}
        _save(
            "pyfunc", folder, code_paths, requirements({"cloudpickle"}, held, code_paths), options
        )


def _save_module(model: Any, folder: Path, code_paths: Sequence[Path], held: set[str]) -> None:
    options = {"pytorch_model": model}
    # MLflow's newer default traces the module, which fixes its input's shape and its branches.
    known = inspect.signature(import_module("mlflow.pytorch").save_model).parameters
    options |= {"serialization_format": "pickle"} if "serialization_format" in known else {}
    needs = requirements({"torch", "cloudpickle"}, held, code_paths)
    _save("pytorch", folder, code_paths, needs, options)


def _save_pipeline(model: Any, folder: Path, code_paths: Sequence[Path]) -> None:
    # MLflow would drop the options that the pipeline was made with, such as max_length.
    made_with = getattr(model, "_preprocess_params", {}) | getattr(model, "_postprocess_params", {})
    config = {name: getattr(value, "value", value) for name, value in made_with.items()}
    config = {name: value for name, value in config.items() if not name.startswith("_")}
    needs = {"transformers", "torch"}
    needs |= set() if Pipeline(model, config).takes_text else {"PIL", "torchvision"}
    options = {"transformers_model": model, "model_config": config or None}
    _save("transformers", folder, code_paths, requirements(needs, set(), code_paths), options)


def _save(
    flavor: str, folder: Path, code_paths: Sequence[Path], needs: list[str], options: dict[str, Any]
) -> None:
    code = list(map(str, code_paths)) or None
    try:
        import_module(f"mlflow.{flavor}").save_model(
            path=str(folder), code_paths=code, pip_requirements=needs, **options
        )
    except Exception as error:
        raise InputError(
            f"The base model cannot be saved ({type(error).__name__}: {error}). Check that it is "
            "fitted, or log it with MLflow yourself and give its URI."
        ) from error


def _refuse_unusable(model: Any) -> None:
    if isinstance(model, mlflow.pyfunc.PythonModel):
        return
    kind = type(model).__name__
    if not hasattr(model, "predict_proba") and not library_of(model):
        raise InputError(
            f"The base model, a {kind}, has no predict_proba, and hard labels cannot be "
            "calibrated. Give a classifier that has one, or a function or the URI of an MLflow "
            "model that returns probabilities."
        )
    if hasattr(model, "__sklearn_tags__") and hasattr(model, "fit"):
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        try:
            check_is_fitted(model)
        except NotFittedError:
            raise InputError(f"The base model, a {kind}, is not fitted. Fit it first.") from None


def _serialization(model: Any, contents: Contents) -> dict[str, Any]:
    reason = f"{listing(sorted(contents.by_value))} cannot be imported from a module"
    if not contents.by_value:
        if "skops" not in import_module("mlflow.sklearn").SUPPORTED_SERIALIZATION_FORMATS:
            return {"serialization_format": "cloudpickle"}
        import skops.io

        try:
            stored = skops.io.dumps(model)
            # The caller holds this very object, so its types are theirs to trust.
            trusted = skops.io.get_untrusted_types(data=stored)
            skops.io.loads(stored, trusted=trusted)
        except Exception as error:  # noqa: BLE001 - the warning below passes it on
            reason = f"skops cannot store it ({type(error).__name__}: {error})"
        else:
            return {"serialization_format": "skops", "skops_trusted_types": trusted}
    warnings.warn(
        f"The base model is stored with cloudpickle, because {reason}. It may not load under "
        "another Python version. Keep your own code in a module, and give it with code_paths.",
        ConformalMonitorWarning,
        stacklevel=2,
    )
    return {"serialization_format": "cloudpickle"}
