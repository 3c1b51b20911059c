"""Real servers on loopback, for the tests that need them."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import httpx
import sqlalchemy as sa

from tests.support import ROOT, free_port, need

SERVERS = Path(os.environ.get("CONFORMAL_MONITOR_SERVERS", ROOT / ".servers"))


@contextmanager
def postgres():
    """A throwaway PostgreSQL server. Yields its SQLAlchemy URL."""
    on_path = shutil.which("initdb")
    found = [Path(on_path)] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    need(found, "PostgreSQL's server programs (Debian's postgresql package)")
    programs = found[-1].resolve().parent
    # PostgreSQL refuses to run as root.
    user = "postgres" if os.geteuid() == 0 else None
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, user=user, cwd=folder, check=True, capture_output=True)

        # Text sorts as in English, as it does on most real servers.
        english = "--locale-provider=icu", "--icu-locale=en"
        run("initdb", "--auth=trust", "--username=monitor", "--encoding=UTF8", "-N", *english)
        options = f"-h 127.0.0.1 -p {port} -k {folder} -c fsync=off"
        run("pg_ctl", "-o", options, "-l", f"{folder}/log", "--wait", "start")
        try:
            yield f"postgresql+psycopg://monitor@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def program(name):
    """A server's program: on PATH, where Debian puts it, or where .ci/run installs it."""
    places = [os.environ["PATH"], "/usr/sbin", *map(str, SERVERS.glob("*/bin"))]
    return shutil.which(name, path=os.pathsep.join(places))


@contextmanager
def running(command, is_ready, folder, env=None):
    """A server's process, from when it answers."""
    log = Path(folder, "server.log")
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=env, stdout=output, stderr=output, start_new_session=True
        )
    try:
        deadline = time.monotonic() + 180
        while not is_ready():
            assert process.poll() is None, log.read_text()[-2000:]
            assert time.monotonic() < deadline, log.read_text()[-2000:]
            time.sleep(0.2)
        yield process
    finally:
        kill(process)


def kill(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def mlflow_server(store, port, folder):
    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False).is_success
        return False

    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return running(command, answers, folder, environment)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def mysql(kind):
    """A throwaway "mysql" or "mariadb" server. Yields a function that makes a database's URL."""
    need(find_spec("pymysql"), "PyMySQL (the mysql extra)")
    if kind == "mariadb":
        server = program("mariadbd")
        need(server, "MariaDB (Debian's mariadb-server package)")
        setup = [program("mariadb-install-db"), "--no-defaults", "--skip-test-db"]
        setup.append("--auth-root-authentication-method=normal")
        own = ["--character-set-server=utf8mb4"]
    else:
        # MariaDB installs a mysqld too.
        found = [*SERVERS.glob("*/bin/mysqld"), *filter(None, [program("mysqld")])]
        server = next((path for path in found if "maria" not in Path(path).resolve().name), None)
        need(server, "MySQL (conda-forge's mysql-server package, which .ci/run installs)")
        setup = [server, "--no-defaults", "--initialize-insecure"]
        own = ["--mysqlx=OFF", "--skip-log-bin", "--performance-schema=OFF"]
    port, numbers = free_port(), count()
    with tempfile.TemporaryDirectory() as folder:
        shared = [f"--datadir={folder}/data", *["--user=root"] * (os.geteuid() == 0)]
        shared.append("--innodb-flush-log-at-trx-commit=0")
        subprocess.run([*setup, *shared], check=True, capture_output=True)
        place = ["--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket"]
        # Sessions are not in UTC, as on many real servers.
        command = [server, "--no-defaults", *shared, *place, *own, "--default-time-zone=-08:00"]

        def new_database():
            root, name = f"mysql+pymysql://root@127.0.0.1:{port}", f"db{next(numbers)}"
            with sa.create_engine(root, poolclass=sa.NullPool).begin() as connection:
                connection.exec_driver_sql(f"CREATE DATABASE {name}")
            return f"{root}/{name}"

        with running(command, lambda: listens(port), folder):
            yield new_database


@contextmanager
def spark_cluster():
    """A Spark session with two executors, each a process of its own."""
    need(find_spec("pyspark"), "PySpark (the spark extra)")
    need(shutil.which("java"), "Java 17 or later")
    import pyspark
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_HOME=str(Path(pyspark.__file__).parent),
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_SCALA_VERSION="2.13",
        PYSPARK_PYTHON=sys.executable,
    )
    quick_start = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "spark.driver.extraJavaOptions": quick_start,
            "spark.executor.extraJavaOptions": quick_start,
            "spark.driver.host": "127.0.0.1",
            # Spark itself fails any statement that brings many rows to the driver.
            "spark.driver.maxResultSize": "1m",
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.sql.session.timeZone": "Asia/Kolkata",  # which must make no difference
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.warehouse.dir": folder,
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
        }
        builder = SparkSession.builder.master("local-cluster[2,1,1024]")
        session = builder.config(map=options).getOrCreate()
        try:
            yield session
        finally:
            session.stop()
