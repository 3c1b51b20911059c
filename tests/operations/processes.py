"""Long-running processes, and a Prefect API seen from outside."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil
import pytest

# Generous, since a busy machine may take minutes to start a server.
PATIENCE = 600


@dataclass
class Running:
    process: subprocess.Popen
    log: Path

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, what, condition):
        """The condition's first true value. Fails at once if the process ends first."""
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"Gave up waiting for {what}:\n{self.output[-6000:]}")
            time.sleep(1)
        return value

    def finish(self):
        assert self.process.wait(PATIENCE) == 0, self.output[-6000:]
        return self.output


@contextmanager
def running(command, folder, environment, log):
    program = sys.executable if command[0] == "python" else Path(sys.executable).parent / command[0]
    with log.open("w") as file:
        process = subprocess.Popen(
            [program, *command[1:]],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        yield Running(process, log)
    finally:
        if process.poll() is None:
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(60)
            process.kill()
            process.wait()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()


def answers(url):
    try:
        return httpx.get(url, timeout=30).is_success
    except httpx.TransportError:
        return False


@dataclass
class PrefectApi:
    url: str

    def call(self, method, path, **body):
        for _ in range(10):
            reply = httpx.request(method, f"{self.url}/{path}", json=body or None, timeout=120)
            if reply.status_code != 503:  # the database was busy
                break
            time.sleep(1)
        reply.raise_for_status()
        return reply.json() if reply.content else None

    def deployment(self, flow, name):
        return self.call("GET", f"deployments/name/conformal-monitor-{flow}/{name}")

    def find(self, kind, **filters):
        found = []
        while page := self.call("POST", f"{kind}/filter", offset=len(found), limit=200, **filters):
            found += page
            if len(page) < 200:
                break
        return found

    def runs(self, deployment, *states):
        wanted = {
            "deployment_id": {"any_": [deployment["id"]]},
            "state": {"type": {"any_": states}},
        }
        return self.find("flow_runs", flow_runs=wanted, sort="EXPECTED_START_TIME_ASC")

    def summaries(self, key):
        found = self.find("artifacts", artifacts={"key": {"any_": [key]}}, sort="CREATED_DESC")
        return [artifact["data"] for artifact in found]

    def events(self, name):
        found = self.call("POST", "events/filter", filter={"event": {"name": [name]}})
        return found["events"]

    def everything(self):
        """All that Prefect stores about runs, as text to search."""
        from prefect.logging.handlers import APILogWorker

        APILogWorker.drain_all()
        kinds = "deployments", "flow_runs", "task_runs", "artifacts", "logs", "variables"
        ours = {"event": {"prefix": ["conformal-monitor."]}}
        return str([*map(self.find, kinds), self.call("POST", "events/filter", filter=ours)])
