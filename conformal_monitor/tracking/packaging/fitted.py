"""Saving a fitted object in its own library's MLflow flavor."""

import ast
import dis
import hashlib
import pickle
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import mlflow.pyfunc

from conformal_monitor.core.errors import ConformalMonitorWarning, InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.flavor.classifier import library_of
from conformal_monitor.tracking.packaging.environment import pinned_mlflow, pins

_ALWAYS_THERE = {*sys.stdlib_module_names, "__main__", "mlflow", "conformal_monitor"}


def save_fitted(model: Any, folder: Path, code_paths: Sequence[Path]) -> str:
    """Returns a digest that is the same whenever this object is saved, as its files are not."""
    _refuse_unusable(model)
    library = library_of(model)
    contents = _Contents(model)
    options: dict[str, Any] = {
        "path": str(folder),
        "code_paths": list(map(str, code_paths)) or None,
    }
    needs = contents.modules | set(_imports(code_paths))
    if isinstance(model, mlflow.pyfunc.PythonModel):
        save, needs = mlflow.pyfunc.save_model, needs | {"cloudpickle"}
        options["python_model"] = model
    elif library and not (library == "lightgbm" and hasattr(model, "get_params")):
        save = import_module(f"mlflow.{library}").save_model
        needs |= {"sklearn"} if library == "xgboost" and hasattr(model, "get_params") else set()
        options[{"xgboost": "xgb", "lightgbm": "lgb", "catboost": "cb"}[library] + "_model"] = model
    else:
        save = import_module("mlflow.sklearn").save_model
        options |= _serialization(model, contents)
        options |= {"sk_model": model, "pyfunc_predict_fn": "predict_proba"}
        needs |= {"sklearn", options["serialization_format"]}
    # Left to MLflow, requirements take many seconds to infer, and name unrelated packages.
    requirements = _requirements(needs, contents.modules, code_paths)
    try:
        save(**options, pip_requirements=requirements)
    except Exception as error:
        raise InputError(
            f"The base model cannot be saved ({type(error).__name__}: {error}). Check that it is "
            "fitted, or log it with MLflow yourself and give its URI."
        ) from error
    for file in _python_files(code_paths):
        contents.digest.update(file.read_bytes())
    return contents.digest.hexdigest()[:32]


def _refuse_unusable(model: Any) -> None:
    if isinstance(model, mlflow.pyfunc.PythonModel):
        return
    kind = type(model).__name__
    if not hasattr(model, "predict_proba") and not library_of(model):
        raise InputError(
            f"The base model, a {kind}, has no predict_proba, and hard labels cannot be "
            "calibrated. Give a classifier that has one, or the URI of an MLflow model that "
            "returns probabilities."
        )
    if hasattr(model, "__sklearn_tags__") and hasattr(model, "fit"):
        from sklearn.exceptions import NotFittedError
        from sklearn.utils.validation import check_is_fitted

        try:
            check_is_fitted(model)
        except NotFittedError:
            raise InputError(f"The base model, a {kind}, is not fitted. Fit it first.") from None


class _Contents(cloudpickle.Pickler):  # type: ignore[misc]
    """The modules that an object is made from, found by walking it as pickle would."""

    def __init__(self, model: Any) -> None:
        self.digest = hashlib.sha256()
        super().__init__(SimpleNamespace(write=self.digest.update))
        self.modules: set[str] = set()
        self.by_value: set[str] = set()
        try:
            self.dump(model)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(
                f"The base model cannot be saved ({error}). Remove what cannot be stored, or log "
                "it with MLflow yourself and give its URI."
            ) from error

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__.partition(".")[0])
        elif isinstance(value, CodeType):
            self.modules.update(_imported_in(value))
        elif isinstance(value, type | FunctionType):
            module = value.__module__ or "__main__"
            if module == "__main__" or "<" in value.__qualname__:
                self.by_value.add(value.__name__)
            else:
                self.modules.add(module.partition(".")[0])
        return super().reducer_override(value)


def _imported_in(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "IMPORT_NAME" and step.argval:
            yield step.argval.partition(".")[0]


def _serialization(model: Any, contents: _Contents) -> dict[str, Any]:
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


def _requirements(needs: set[str], held: set[str], code_paths: Sequence[Path]) -> list[str]:
    bundled = {path.stem for path in code_paths}
    modules = needs - _ALWAYS_THERE - bundled
    if not modules <= set(_distributions()):
        _distributions.cache_clear()  # a notebook may have installed it since
    installed = _distributions()
    if left_behind := sorted((modules & held) - set(installed)):
        warnings.warn(
            f"The base model uses your module {listing(left_behind)}, which is not stored with "
            "it, so it loads only where that can be imported. Give the file with code_paths.",
            ConformalMonitorWarning,
            stacklevel=2,
        )
    names = {installed[module][0] for module in modules if module in installed}
    return [pinned_mlflow(), *pins(sorted(names))]


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


def _python_files(code_paths: Iterable[Path]) -> Iterator[Path]:
    for path in code_paths:
        yield from sorted(path.rglob("*.py")) if path.is_dir() else [path] * (path.suffix == ".py")


def _imports(code_paths: Iterable[Path]) -> Iterator[str]:
    for file in _python_files(code_paths):
        try:
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
        except SyntaxError as error:
            raise InputError(f"{file} is not valid Python ({error}). Mend it.") from error
        for node in nodes:
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
