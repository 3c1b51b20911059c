import pytest

from tests.ledger.scenario import Model


@pytest.fixture
def model(store, cli, tmp_path):
    """A registered model whose log is still empty."""
    return Model(cli, tmp_path)
