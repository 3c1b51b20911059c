"""What a Python object is made from, and so what a stored copy of it needs."""

import ast
import dis
import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from conformal_monitor.core.errors import InputError, warn
from conformal_monitor.core.inputs import listing
from conformal_monitor.tracking.packaging.environment import pinned_mlflow, pins

_ALWAYS_THERE = {*sys.stdlib_module_names, "__main__", "mlflow", "conformal_monitor"}


class Contents(cloudpickle.Pickler):  # type: ignore[misc]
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


@contextmanager
def own_code_by_value(model: Any, code_paths: Sequence[Path]) -> Iterator[Contents]:
    """Meanwhile cloudpickle stores the user's own code itself, not a name that no server knows."""
    with ExitStack() as stack:
        carried = set(cloudpickle.list_registry_pickle_by_value())
        while True:
            contents = Contents(model)
            own = (_not_installed(contents.modules, code_paths) & set(sys.modules)) - carried
            if not own:
                break
            for name in own:
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            carried |= own
        contents.modules -= carried
        yield contents


def requirements(needs: set[str], held: set[str], code_paths: Sequence[Path]) -> list[str]:
    """Left to MLflow, they take many seconds to infer, and name unrelated packages."""
    modules = (needs | held | set(_imports(code_paths))) - _ALWAYS_THERE
    modules -= _not_installed(modules, code_paths) | {path.stem for path in code_paths}
    if left_behind := sorted(_not_installed(held, code_paths)):
        warn(
            f"The base model uses your module {listing(left_behind)}, which is not stored with "
            "it, so it loads only where that can be imported. Give the file with code_paths."
        )
    return [pinned_mlflow(), *pins(sorted({_distributions()[module][0] for module in modules}))]


def _not_installed(modules: set[str], code_paths: Sequence[Path]) -> set[str]:
    modules = modules - _ALWAYS_THERE - {path.stem for path in code_paths}
    if not modules <= set(_distributions()):
        _distributions.cache_clear()  # a notebook may have installed it since
    return modules - set(_distributions())


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


def python_files(code_paths: Iterable[Path]) -> Iterator[Path]:
    for path in code_paths:
        yield from sorted(path.rglob("*.py")) if path.is_dir() else [path] * (path.suffix == ".py")


def _imports(code_paths: Iterable[Path]) -> Iterator[str]:
    for file in python_files(code_paths):
        try:
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
        except SyntaxError as error:
            raise InputError(f"{file} is not valid Python ({error}). Fix it.") from error
        for node in nodes:
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
