"""The ``serve`` process as a supervisor sees it: its health, and how it stops."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import psutil
from prefect.runner import Runner
from prefect.settings import PREFECT_RUNNER_SERVER_ENABLE, get_current_settings, temporary_settings

from conformal_monitor.core.errors import InputError

# A supervisor may stop Prefect at the same moment, and the runner would retry for minutes.
_GRACE_SECONDS = 25


def _give_up() -> None:
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(0)


class PromptRunner(Runner):
    def handle_sigterm(self, *args: Any, **kwargs: Any) -> None:
        deadline = threading.Timer(_GRACE_SECONDS, _give_up)
        deadline.daemon = True
        deadline.start()
        super().handle_sigterm(*args, **kwargs)


def exit_on_signals() -> None:
    """Ctrl-C and SIGTERM both cancel the runs under way, and neither can hang.

    Holds until a runner starts, which takes SIGTERM over and with it Ctrl-C.
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    # Left to asyncio, Ctrl-C would leave the runs marked as running for ever.
    signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))


@contextmanager
def health_endpoint(last_poll: Callable[[], datetime | None]) -> Iterator[None]:
    """Answers 200 while Prefect is being polled, and 503 otherwise.

    It takes the settings of the runner's own endpoint, which would not outlive its runner and also
    lets anyone stop it.
    """
    runner = get_current_settings().runner
    if not runner.server.enable:
        yield
        return
    patience = runner.server.missed_polls_tolerance * runner.poll_frequency

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            polled = last_poll()
            healthy = polled and (datetime.now(UTC) - polled).total_seconds() <= patience
            self.send_response(HTTPStatus.OK if healthy else HTTPStatus.SERVICE_UNAVAILABLE)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_: Any) -> None:
            """Probes come every few seconds, and would bury the runs' own lines."""

    host, port = runner.server.host, runner.server.port
    try:
        server = ThreadingHTTPServer((host, port), Handler)
    except OSError as error:
        raise InputError(
            f"Health checks cannot be served at {host}:{port} ({error.strerror}). "
            "Change PREFECT_RUNNER_SERVER_HOST or PREFECT_RUNNER_SERVER_PORT."
        ) from error
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with server, temporary_settings({PREFECT_RUNNER_SERVER_ENABLE: False}):
        try:
            yield
        finally:
            server.shutdown()
