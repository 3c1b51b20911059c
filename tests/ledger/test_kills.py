import json
import os
import subprocess
import sys
from collections import defaultdict

from tests.ledger.scenario import HARMFUL
from tests.operations.receiver import receiving
from tests.support import ROOT


def test_a_kill_before_any_write_ends_in_the_same_ledger_and_alerts(model):
    model.live(1)
    model.live(4, **HARMFUL)
    with receiving() as receiver:
        finished = subprocess.run(
            [sys.executable, "-m", "tests.ledger.killer", receiver.url],
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            capture_output=True,
            text=True,
        )
    assert finished.returncode == 0, finished.stderr
    calm, *killed = map(json.loads, finished.stdout.splitlines())
    assert (len(calm["windows"]), calm["versions"], calm["aliases"]) == (5, [1, 2], {"champion": 2})
    assert len(killed) > 20
    for write, ledger in enumerate(killed, 1):
        assert ledger == calm, f"killed before write {write}"

    # An alert that was sent just before the kill is sent again, under the same id.
    heard = defaultdict(dict)
    for post in receiver.posts:
        heard[post.path][post.body["id"]] = post.body["kind"]
    calm_alerts, *others = heard.values()
    assert list(calm_alerts.values()) == ["breach", "promoted"]
    assert others == [calm_alerts] * (len(killed) + 1)
