import signal

import pytest

from tests.operations.receiver import receiving


@pytest.fixture
def receiver():
    with receiving() as running:
        yield running


@pytest.fixture(scope="session", autouse=True)
def _prefect_logging(_own_prefect_home):
    """Prefect keeps the standard error that it finds on import, which must outlive one test."""
    from prefect import flow  # noqa: F401


@pytest.fixture(autouse=True)
def _leave_the_process_as_it_was(monkeypatch):
    """`serve` takes over the signals and notes its channels in the environment."""
    monkeypatch.setenv("_CONFORMAL_MONITOR_CHANNELS", "{}")
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
