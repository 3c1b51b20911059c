import pytest

from tests.loop.scenario import Model


@pytest.fixture
def model():
    return Model()
