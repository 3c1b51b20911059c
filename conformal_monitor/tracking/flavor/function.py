"""A plain function as an MLflow model. Stored models name this module, so it must never move."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle  # type: ignore[import-untyped]


class _Function:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def predict(self, data: Any, params: Any = None) -> Any:
        return self._function(data)


def _load_pyfunc(path: str) -> _Function:
    with Path(path).open("rb") as file:
        return _Function(cloudpickle.load(file))
