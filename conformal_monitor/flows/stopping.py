"""Ctrl-C and SIGTERM both cancel the runs under way, and neither can hang."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil
from prefect.runner import Runner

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
    """Holds until a runner starts, which takes SIGTERM over and with it Ctrl-C."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    # Left to asyncio, Ctrl-C would leave the runs marked as running for ever.
    signal.signal(signal.SIGINT, lambda *_: signal.raise_signal(signal.SIGTERM))
