"""A Prefect server on loopback that lives no longer than the process that started it."""

import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import BinaryIO

from conformal_monitor.core.errors import ConformalMonitorError, InputError

_HOST = "127.0.0.1"
_USUAL_PORT = 4200
_START_SECONDS = 600
_STOP_SECONDS = 30


class LocalServer:
    def __init__(self, port: int | None) -> None:
        self._port = _free_port(port)
        self._process: subprocess.Popen[bytes] | None = None
        self.url = f"http://{_HOST}:{self._port}"

    def ensure_running(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self.stop()
        options = ["--host", _HOST, "--port", str(self._port)]
        variables = {
            "PREFECT_API_URL": f"{self.url}/api",
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        }
        with self._open_log() as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, "server", "start", *options],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=subprocess.STDOUT,
                env=os.environ | variables,
                # Ctrl-C must not reach it before the flow runs have said that they stopped.
                start_new_session=True,
            )
        deadline = time.monotonic() + _START_SECONDS
        while not self._listens():
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise ConformalMonitorError(
                    f"The local Prefect server did not start: {log.name} says why. Fix that, or "
                    "set PREFECT_API_URL to a server that runs."
                )
            time.sleep(0.5)

    def stop(self) -> None:
        if self._process is None:
            return
        process, self._process = self._process, None
        try:
            process.communicate(timeout=_STOP_SECONDS)  # closes its standard input
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

    def _open_log(self) -> BinaryIO:
        """A new log, with the one before kept beside it to explain a restart."""
        from prefect.settings import get_current_settings

        path = get_current_settings().home / "conformal-monitor-server.log"
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):
                path.replace(path.with_suffix(".previous.log"))
            return path.open("wb")
        except OSError as error:
            raise InputError(
                f"The local Prefect server cannot write in {path.parent} ({error.strerror}). "
                "Set PREFECT_HOME to a folder that it may use."
            ) from error

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((_HOST, self._port)) == 0


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else [_USUAL_PORT, 0]:
        # Like the server itself, this may reuse a port that was in use a moment ago.
        with suppress(OSError), socket.create_server((_HOST, port)) as probe:
            return int(probe.getsockname()[1])
    raise InputError(
        f"Port {wanted} is not free. Choose another with --port, or, if a Prefect server is "
        "listening there, set PREFECT_API_URL to use it."
    )


def _stop_with_parent() -> None:
    """Standard input ends when the parent closes it or dies, even by a kill."""
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(_STOP_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    runpy.run_module("prefect", run_name="__main__")
