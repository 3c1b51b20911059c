"""Small real models and rows for the flavor's tests."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import conformal_monitor as cm
from conformal_monitor.tracking.registry.models import publish_recalibrated
from conformal_monitor.tracking.registry.store import connect
from tests.operations.processes import answers as is_up
from tests.operations.processes import running
from tests.support import free_port

FEATURES = ["a", "b", "c"]


def make_rows(n=600, labels=(0, 1), seed=0):
    """Features, and a column ``y`` that is ``labels[1]`` where a + b / 2 is high."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=FEATURES)
    is_second = rows.a + rows.b / 2 + rng.normal(size=n) > 0.3
    return rows.assign(y=np.array(labels)[is_second.to_numpy(int)])


def logistic(labels=(0, 1)):
    training = make_rows(300, labels, seed=1)
    return LogisticRegression().fit(training[FEATURES], training.y)


def audit_of(proba, y, classes=None):
    half = len(y) // 2
    return cm.calibrate(proba[:half], y[:half], classes=classes).audit(proba[half:], y[half:])


def audit_for(model, rows):
    return audit_of(model.predict_proba(rows.drop(columns="y")), rows.y.to_numpy(), model.classes_)


def new_thresholds(parent, share_base=False):
    """Publishes a successor of that version of the logistic model "m", and returns its audit."""
    audit = audit_for(logistic(), make_rows(seed=10 + parent))
    publish_recalibrated(connect(), "m", parent, audit, "key", {}, None, share_base)
    return audit


def reloaded(base_model, path, audit, **options):
    cm.save_model(base_model, path, audit=audit, **options)
    return mlflow.pyfunc.load_model(str(path))


def save_pyfunc(path, answer, **options):
    """A generic pyfunc that returns ``answer(p)``, with p the chance of the second label."""

    class Generic(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            logit = 1.7 * (model_input["a"] + model_input["b"] / 2 - 0.3).to_numpy()
            return answer(1 / (1 + np.exp(-logit)))

    mlflow.pyfunc.save_model(str(path), python_model=Generic(), pip_requirements=[], **options)
    return str(path)


def true_probability(rows):
    return 1 / (1 + np.exp(-1.7 * (rows.a + rows.b / 2 - 0.3).to_numpy()))


def sets(answers):
    return [list(labels) for labels in pd.DataFrame(answers)["prediction_set"]]


def tool_environment(**extra):
    """For MLflow's commands, which look for python, uvicorn and uv on the path."""
    python = Path(sys.executable)
    # uv builds an environment only from an interpreter outside one, and must not download it.
    path = os.pathsep.join([str(python.parent), str(python.resolve().parent), os.environ["PATH"]])
    extra["UV_PYTHON_DOWNLOADS"] = "never"
    return os.environ | {"PATH": path} | {key: str(value) for key, value in extra.items()}


def run(*command, cwd, **variables):
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=tool_environment(**variables),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@contextmanager
def serving(uri, folder, **variables):
    """A real scoring server. Yields its address for requests, and its process."""
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "models", "serve", "-m", str(uri)]
    command += ["--env-manager", "local", "--host", "127.0.0.1", "--port", str(port)]
    folder.mkdir(exist_ok=True)
    with running(command, folder, tool_environment(**variables), folder / "server.txt") as server:
        server.wait_for("the scoring server", lambda: is_up(f"http://127.0.0.1:{port}/ping"))
        yield f"http://127.0.0.1:{port}/invocations", server


def over_json(uri, request):
    """The answers to a request that went through the scoring server's own parsing."""
    from mlflow.pyfunc.scoring_server import invocations

    model = mlflow.pyfunc.load_model(uri)
    schema = model.metadata.get_input_schema()
    reply = invocations(json.dumps(request), "application/json", model, schema)
    return pd.DataFrame(strict_json(reply.response)["predictions"])


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)
