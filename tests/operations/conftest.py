import pytest

from tests.operations.receiver import receiving


@pytest.fixture
def receiver():
    with receiving() as running:
        yield running
