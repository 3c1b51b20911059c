import numpy as np
import pytest

import conformal_monitor as cm
from tests.support import draw


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.fixture(scope="session")
def audit():
    rng = np.random.default_rng(3)
    return cm.calibrate(*draw(rng, 1_000)).audit(*draw(rng, 1_000))
