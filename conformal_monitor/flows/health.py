"""An endpoint that answers 200 while ``serve`` is polling Prefect, and 503 otherwise.

It takes the settings of the runner's own endpoint, which would not outlive its runner and also
lets anyone stop it.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prefect.settings import PREFECT_RUNNER_SERVER_ENABLE, get_current_settings, temporary_settings

from conformal_monitor.core.errors import InputError


@contextmanager
def health_endpoint(last_poll: Callable[[], datetime | None]) -> Iterator[None]:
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
