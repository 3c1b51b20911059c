"""MySQL and MariaDB as MLflow's backend, and as the log."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.chain import Chain, Root
from tests.data.logs import to_database
from tests.platforms.support import DAILY, LOG, REFERENCE, assert_repaired, register, tracking


@pytest.fixture(scope="module", params=["mysql_server", "mariadb_server"])
def databases(request):
    new_database = request.getfixturevalue(request.param)
    return new_database(), new_database()


@pytest.fixture
def client(databases, monkeypatch):
    with tracking(databases[0], monkeypatch) as client:
        yield client


def test_the_loop(client, databases):
    log, labels = LOG.drop(columns="y").assign(id=LOG.index), LOG[["y"]].assign(id=LOG.index)
    options = DAILY | {"table": "log", "labels_table": "labels"}
    register("churn")
    first = cm.audit("churn", to_database(databases[1], log=log[:900], labels=labels), **options)
    # These servers ignore the case of a model's name, and so must its ledger.
    second = cm.audit("CHURN", to_database(databases[1], log=log), **options)
    assert_repaired("churn", first, second)


@pytest.mark.filterwarnings("error::conformal_monitor.core.errors.ConformalMonitorWarning")
def test_classes_whose_metric_names_the_server_takes_for_one(client):
    classes = np.array(["resume", "résumé"])
    options = {"label": "y", "probability": "p", "positive": classes[1]}
    cm.register("words", None, REFERENCE.assign(y=classes[REFERENCE["y"]]), **options)
    result = cm.audit("words", LOG[:800].assign(y=classes[LOG["y"][:800]]), rows=400, **options)
    experiment = client.get_experiment_by_name("conformal-monitor/words").experiment_id
    (run,) = client.search_runs([experiment], "run_name = 'v1 windows'")
    logged = [v for k, v in run.data.metrics.items() if re.fullmatch("coverage/class[^/]*", k)]
    table = result.windows[-1].verdict.table
    assert sorted(logged) == pytest.approx(sorted(table.rate("coverage", c) for c in classes))


def test_one_of_several_writers_wins_each_entry(client):
    register("raced")
    root = Root.ensure(client, "raced")
    for round_ in range(10):
        chains = [Chain(client, root, "journal") for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            won = list(pool.map(lambda chain: chain.append("entry"), chains))
        assert sum(won) == 1
        assert Chain(client, root, "journal").length == round_ + 1
