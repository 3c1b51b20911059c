"""A registered model, a log to extend, and a view of everything that the ledger holds."""

import json

import numpy as np
import pandas as pd
from mlflow import MlflowClient

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.reader import read_history
from tests.support import draw

NAME = "churn"
ROWS = 400
HARMFUL = {"positive": (3, 4)}
HARMLESS = {"negative": (2, 12), "positive": (7, 3)}
OPTIONS = {"label": "y", "probability": "p", "rows": ROWS}
FLAGS = [text for key, value in OPTIONS.items() for text in (f"--{key}", str(value))]


class Model:
    def __init__(self, cli, folder, reference_rows=2_000):
        self.cli, self.log = cli, folder / "log.csv"
        self.rng = np.random.default_rng(1)
        self.register(reference_rows)

    def rows(self, n, **world):
        return pd.DataFrame(dict(zip("py", draw(self.rng, n, **world), strict=True)))

    def register(self, rows=2_000, **world):
        cm.register(NAME, None, self.rows(rows, **world), label="y", probability="p", positive=1)

    def append(self, rows):
        rows.to_csv(self.log, mode="a", header=not self.log.exists(), index=False)

    def live(self, windows, **world):
        self.append(self.rows(windows * ROWS, **world))

    def run(self, command, *flags):
        reads_rows = command in ("audit", "recalibrate")
        return self.cli(command, NAME, *(["--data", self.log, *FLAGS] * reads_rows), *flags)

    def audit(self, *flags):
        """The new windows, as the command prints them."""
        outcome = self.run("audit", "--json", *flags)
        assert outcome.code == 0, outcome.err
        return [json.loads(line) for line in outcome.out.splitlines()]


def aliases():
    found = MlflowClient().get_registered_model(NAME).aliases
    return {alias: int(version) for alias, version in found.items()}


def versions():
    return sorted(int(v.version) for v in MlflowClient().search_model_versions(f"name = '{NAME}'"))


def events(*kinds):
    return [event for event in read_history(NAME).events if event.kind in kinds]


def metric(name):
    """Every logged point, as (window, value, run name)."""
    client = MlflowClient()
    experiment = client.get_experiment_by_name(f"conformal-monitor/{NAME}").experiment_id
    return sorted(
        (point.step, point.value, run.info.run_name)
        for run in client.search_runs([experiment])
        for point in client.get_metric_history(run.info.run_id, name)
    )


def everything():
    """What must not depend on how the runs went, as JSON."""
    history = read_history(NAME)
    held = {
        "windows": [[w.number, w.start, w.version, w.verdict.to_dict()] for w in history.windows],
        "events": [event.to_dict() for event in history.events],
        "aliases": aliases(),
        "versions": versions(),
        "metrics": [metric("deferral"), metric("evidence/drift")],
    }
    return json.loads(json.dumps(held))
