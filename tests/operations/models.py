"""Small registered models with a log each, in the working folder."""

from pathlib import Path

import numpy as np
import pandas as pd

import conformal_monitor as cm
from tests.support import draw

CONFIG = """\
label = "y"
probability = "p"
rows = 500
webhook = "${HOOK}"
"""


def rows(count, seed, **shapes):
    p, y = draw(np.random.default_rng(seed), count, **shapes)
    return pd.DataFrame({"p": p, "y": y})


def add_model(name, log, quiet=2, drifted=0):
    """Register it, log its first windows, and give it a table in monitor.toml."""
    cm.register(name, None, rows(2000, seed=0), label="y", probability="p", positive=1)
    append(log, quiet, drifted)
    config = Path("monitor.toml")
    before = config.read_text() if config.exists() else CONFIG
    config.write_text(f"{before}\n[models.'{name}']\ndata = '{log}'\n")


def append(log, quiet=0, drifted=0):
    path = Path(log)
    seed = path.stat().st_size if path.exists() else 1
    both = [rows(500 * quiet, seed), rows(500 * drifted, seed + 1, positive=(2.5, 4))]
    pd.concat(both).to_csv(path, mode="a", header=not path.exists(), index=False)


def set_options(**options):
    """For the model that was added last."""
    with Path("monitor.toml").open("a") as config:
        config.writelines(f"{key} = '{value}'\n" for key, value in options.items())
