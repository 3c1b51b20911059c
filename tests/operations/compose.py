"""The services of docker/compose.yaml as plain processes.

Commands, variables and the health check come from the real files. Only addresses are changed, to
free ports on loopback, and a folder stands in for each container's home.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from importlib.metadata import version

import yaml
from sqlalchemy import create_engine, make_url, text

from tests.operations.processes import running
from tests.support import ROOT, free_port

DOCKER = ROOT / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
DOCKERFILE = (DOCKER / "Dockerfile").read_text()

_HOME = "/home/monitor"
_IMAGE_VARIABLES = dict(re.findall(r"^ENV (?!PATH)(\w+)=(.*)$", DOCKERFILE, re.M))
_HEALTH_CHECK = json.loads(re.search(r"^HEALTHCHECK .*\n +CMD (.*)$", DOCKERFILE, re.M)[1])


class Compose:
    def __init__(self, folder, database_url, variables):
        self._folder, self._variables = folder, variables
        self._ports = {port: free_port() for port in ("5000", "4200", "8080")}
        self._ports["5432"] = make_url(database_url).port
        engine = create_engine(database_url, isolation_level="AUTOCOMMIT")
        with engine.connect() as connection:
            for statement in (DOCKER / "databases.sql").read_text().splitlines():
                connection.execute(text(statement))
        engine.dispose()

    def local(self, value):
        value = re.sub(r"\b(?:(?:postgres|mlflow|prefect)(?=:\d)|0\.0\.0\.0)", "127.0.0.1", value)
        value = re.sub(r"\b(5000|4200|8080|5432)\b", lambda port: str(self._ports[port[0]]), value)
        value = value.replace("/tmp/", f"{self._folder}/")
        return re.sub(r"\$\{(\w+):[-?][^}]*\}", lambda found: self._variables[found[1]], value)

    def home(self, service):
        mounts = [volume.split(":")[:2] for volume in SERVICES[service].get("volumes", [])]
        home = self._folder / next((name for name, at in mounts if at == _HOME), service)
        home.mkdir(exist_ok=True)
        for source, target in mounts:
            if source.startswith("./") and not (copy := home / target[len(_HOME) + 1 :]).exists():
                shutil.copy(DOCKER / source, copy)
        return home

    def environment(self, service):
        given = _IMAGE_VARIABLES | SERVICES[service]["environment"]
        own = {"PREFECT_HOME": str(self.home(service) / ".prefect")}
        return os.environ | own | {name: self.local(value) for name, value in given.items()}

    @contextmanager
    def start(self, service, *more, **variables):
        command = [*map(self.local, SERVICES[service]["command"]), *more]
        if service == "mlflow" and version("mlflow").startswith("3.0."):  # it fails on psycopg 3
            command.append("--backend-store-uri=sqlite:///mlflow.db")
        log = self._folder / f"{service}.log"
        environment = self.environment(service) | variables
        with running(command, self.home(service), environment, log) as process:
            yield process

    def run(self, service, *more):
        with self.start(service, *more) as process:
            return process.finish()

    def is_healthy(self, service):
        command = [sys.executable, *_HEALTH_CHECK[1:]]
        checked = subprocess.run(command, env=self.environment(service), capture_output=True)
        return checked.returncode == 0
