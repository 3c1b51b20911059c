"""Kills an audit before each of its writes in turn, then runs it again.

Run as a program, in a folder with a store and a log: it forks, which a test process cannot do
safely, so that each audit need not import everything again. Prints the ledger after a calm run,
and then after each kill and rerun, a line of JSON each.
"""

import json
import os
import shutil
import signal
import sys
import threading
import traceback
from itertools import count
from pathlib import Path

from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from sqlalchemy import Engine, event

import conformal_monitor as cm
from tests.ledger.scenario import NAME, OPTIONS, everything

ENGINES = set()
event.listen(Engine, "engine_connect", lambda connection: ENGINES.add(connection.engine))


def die_before_write(fatal):
    """A write is a database commit or an upload; the lease's heartbeat is left out."""
    writes = count(1)

    def before_write():
        if threading.current_thread() is threading.main_thread() and next(writes) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    @event.listens_for(Engine, "before_cursor_execute")
    def note_change(connection, _cursor, statement, *_):
        if statement.lstrip().startswith(("INSERT", "UPDATE", "DELETE")):
            connection.info["changed"] = True

    @event.listens_for(Engine, "commit")
    def before_commit(connection):
        if connection.info.pop("changed", False):
            before_write()

    def guarded(upload):
        return lambda *given, **named: before_write() or upload(*given, **named)

    for method in ("log_artifact", "log_artifacts"):
        setattr(LocalArtifactRepository, method, guarded(getattr(LocalArtifactRepository, method)))


def audit(webhook):
    cm.audit(NAME, "log.csv", webhook=webhook, **OPTIONS)


def was_killed(webhook, fatal):
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, -signal.SIGKILL), f"the audit ended with {code}"
        return code != 0
    try:
        die_before_write(fatal)
        audit(webhook)
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def restore(start):
    for engine in ENGINES:
        engine.dispose()
    shutil.rmtree("mlruns")
    for leftover in Path().glob("mlflow.db*"):
        leftover.unlink()
    shutil.copytree(start, ".", dirs_exist_ok=True)


if __name__ == "__main__":
    start = Path("start")
    shutil.copytree("mlruns", start / "mlruns")
    shutil.copy("mlflow.db", start)
    for round_ in count():
        restore(start)
        webhook = f"{sys.argv[1]}?round={round_}"
        if round_ and not was_killed(webhook, fatal=round_):
            break
        audit(webhook)
        print(json.dumps(everything()), flush=True)
