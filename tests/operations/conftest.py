import signal

import pytest

from tests.operations.receiver import receiving


@pytest.fixture
def receiver():
    with receiving() as running:
        yield running


@pytest.fixture(autouse=True)
def _leave_the_process_as_it_was(monkeypatch):
    """`serve` takes over the signals and notes its channels in the environment."""
    monkeypatch.setenv("_CONFORMAL_MONITOR_CHANNELS", "{}")
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
