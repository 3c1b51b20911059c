"""Adds files of labels one by one, each followed by a killed audit and by two that race.

Run as a program, like ``killer``, in a folder with a store, ``log.csv`` and ``batches``.
"""

import os
import signal
import traceback
from pathlib import Path

import conformal_monitor as cm
from tests.ledger.killer import ENGINES, die_before_write
from tests.ledger.scenario import NAME, OPTIONS


def audit():
    cm.audit(NAME, "log.csv", labels="labels", label_time="known", **OPTIONS)


def start(fatal=None):
    for engine in ENGINES:
        engine.dispose()
    if child := os.fork():
        return child
    try:
        die_before_write(fatal)
        audit()
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def ending(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


if __name__ == "__main__":
    audit()
    for round_, batch in enumerate(sorted(Path("batches").iterdir())):
        batch.rename(Path("labels", batch.name))
        assert ending(start(fatal=2 + round_)) in (0, -signal.SIGKILL)
        assert [ending(child) for child in [start(), start()]] == [0, 0]
