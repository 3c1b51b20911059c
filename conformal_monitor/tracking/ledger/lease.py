"""One writer at a time for each model, with no lock that a crash could leave stuck.

The lease only saves work and duplicate alerts. The journal stays right without it, so it is safe
to take from a holder that merely seems dead.
"""

import hashlib
import json
import logging
import os
import socket
import threading
import time
from pathlib import Path

import psutil
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from conformal_monitor.tracking.ledger.chain import Chain, Root

_BEAT_SECONDS = 5.0
_SILENT_SECONDS = 30.0
# A last beat this old is not explained by clocks that differ, so there is no need to listen.
_LONG_GONE_SECONDS = 300.0
_POLL_SECONDS = 0.5
_RELEASED = "released"

_log = logging.getLogger(__name__)
_abandoned: set[str] = set()


class Lease:
    """Held from construction, which waits for the holder before, until ``release``."""

    def __init__(self, client: MlflowClient, root: Root) -> None:
        self._chain = Chain(client, root, "lease", expendable=True)
        self._acquire()
        self._done = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="lease", daemon=True)
        self._heart.start()

    def release(self) -> None:
        self._done.set()
        self._heart.join()
        if not self._tell(_RELEASED):
            _abandoned.add(str(self._chain.last))

    def _acquire(self) -> None:
        heard, heard_at = None, time.monotonic()
        while True:
            if (sign := (self._chain.length, self._chain.note)) != heard:
                heard, heard_at = sign, time.monotonic()
            silent = time.monotonic() - heard_at > _SILENT_SECONDS
            if (silent or self._is_free()) and self._chain.append(_this_process()):
                return
            time.sleep(_POLL_SECONDS)
            self._chain.refresh()

    def _is_free(self) -> bool:
        last, note = self._chain.last, self._chain.note
        if last is None or note == _RELEASED or last in _abandoned:
            return True
        holder = json.loads(last)
        if time.time() - float(note or holder["since"]) > _LONG_GONE_SECONDS:
            return True
        return holder["machine"] == _machine() and not _is_alive(holder["pid"], holder["started"])

    def _beat(self) -> None:
        while not self._done.wait(_BEAT_SECONDS):
            self._tell(str(time.time()))

    def _tell(self, note: str) -> bool:
        try:
            self._chain.annotate(note)
        except MlflowException as error:
            _log.warning("The lease could not be updated, and will lapse by itself: %s", error)
            return False
        return True


def _this_process() -> str:
    started = psutil.Process().create_time()
    return json.dumps(
        {"machine": _machine(), "pid": os.getpid(), "started": started, "since": time.time()}
    )


def _machine() -> str:
    """Equal for processes that see each other's ids; containers on one host do not."""
    namespace = Path("/proc/self/ns/pid")
    place = [socket.gethostname(), namespace.stat().st_ino if namespace.exists() else 0]
    return hashlib.sha256(repr(place).encode()).hexdigest()[:16]


def _is_alive(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        # The start time tells a reused id apart; it wobbles when the clock is adjusted.
        return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
