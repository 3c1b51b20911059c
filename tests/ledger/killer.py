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

import mlflow.store.model_registry.sqlalchemy_store
import mlflow.store.tracking.sqlalchemy_store  # noqa: F401
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from sqlalchemy import Engine, event

import conformal_monitor as cm
import conformal_monitor.jobs.api
import conformal_monitor.jobs.report
from tests.ledger.scenario import NAME, OPTIONS, everything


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


def audit(webhook, fatal=None):
    """Whether an audit in a process of its own ran to its end."""
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, -signal.SIGKILL), f"the audit ended with {code}"
        return code == 0
    try:
        die_before_write(fatal)
        cm.audit(NAME, "log.csv", webhook=webhook, **OPTIONS)
        if fatal is None:
            print(json.dumps(everything()), flush=True)
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


if __name__ == "__main__":
    kept = [Path("mlflow.db"), Path("mlruns")]
    start = Path("start")
    shutil.copytree(kept[1], start / kept[1])
    shutil.copy(kept[0], start)
    for round_ in count():
        shutil.rmtree(kept[1])
        for leftover in Path().glob("mlflow.db*"):
            leftover.unlink()
        shutil.copytree(start, ".", dirs_exist_ok=True)
        webhook = f"{sys.argv[1]}?round={round_}"
        if round_ and audit(webhook, fatal=round_):
            break
        audit(webhook)
