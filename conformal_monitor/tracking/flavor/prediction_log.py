"""The served model's own log: a folder of JSON Lines files that ``audit`` reads as it is."""

import json
import logging
import math
import os
import threading
import time
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from conformal_monitor.tracking.flavor.folder import LogOptions

FOLDER_VARIABLE = "CONFORMAL_MONITOR_PREDICTION_LOG"

_SECONDS_BETWEEN_REPORTS = 60
_logger = logging.getLogger("conformal_monitor.prediction_log")


class PredictionLog:
    """Each process appends to a file of its own for each day, so workers share nothing."""

    def __init__(self, folder: Path, options: LogOptions) -> None:
        self.options = options
        self._folder = folder
        self._start_process()

    def _start_process(self) -> None:
        self._pid, self._writer = os.getpid(), uuid.uuid4().hex[:12]
        self._lock = threading.Lock()
        self._lost = 0
        self._reported_at = -math.inf

    def ids(self, request: pd.DataFrame | None, rows: int) -> list[Any]:
        """The request's ids, and new ones where it has none."""
        given = _values(request, self.options.id, rows)
        return [uuid.uuid4().hex if value is None else value for value in given]

    def write(
        self, ids: list[Any], answers: Mapping[str, list[Any]], request: pd.DataFrame | None
    ) -> None:
        if self._pid != os.getpid():
            self._start_process()
        chosen = {name: _values(request, name, len(ids)) for name in self.options.columns}
        with self._lock:
            now = datetime.now(UTC)
            times = [now.isoformat(timespec="microseconds")] * len(ids)
            own = {self.options.id: ids, self.options.time: times, **answers}
            columns = own | {name: values for name, values in chosen.items() if name not in own}
            lines = "".join(
                json.dumps(dict(zip(columns, row, strict=True)), default=_as_json) + "\n"
                for row in zip(*columns.values(), strict=True)
            )
            try:
                self._append(self._folder / f"{now:%Y-%m-%d}-{self._writer}.jsonl", lines.encode())
            except OSError as error:
                self._report_loss(len(ids), error)
            else:
                self._report_recovery()

    def _append(self, path: Path, lines: bytes) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab", buffering=0) as file:
            size, rest = file.tell(), memoryview(lines)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(size)  # half a line would spoil the next one too
                raise

    def _report_loss(self, rows: int, error: OSError) -> None:
        self._lost += rows
        if time.monotonic() - self._reported_at >= _SECONDS_BETWEEN_REPORTS:
            self._reported_at = time.monotonic()
            _logger.error(
                "Cannot write the prediction log in %s (%s). Predictions are still served, but "
                "%d so far are not logged and will not be audited. Free space or fix the folder.",
                self._folder,
                error.strerror,
                self._lost,
            )

    def _report_recovery(self) -> None:
        if self._lost:
            _logger.warning("The prediction log works again. %d rows were lost.", self._lost)
            self._lost, self._reported_at = 0, -math.inf


def open_prediction_log(options: LogOptions) -> PredictionLog | None:
    """The environment overrides the model's folder; set to nothing, it switches the log off."""
    folder = os.environ.get(FOLDER_VARIABLE, options.folder)
    return PredictionLog(Path(folder).expanduser().absolute(), options) if folder else None


def _values(request: pd.DataFrame | None, name: str, rows: int) -> list[Any]:
    if request is None or name not in request.columns:
        return [None] * rows
    values = request[name].to_numpy(dtype=object, na_value=np.nan).tolist()
    return [None if isinstance(v, float) and not math.isfinite(v) else v for v in values]


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
