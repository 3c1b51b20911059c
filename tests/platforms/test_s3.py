"""A log, a Delta table and MLflow's artifacts on a real S3 server: SeaweedFS on loopback."""

import json

import boto3
import deltalake
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

import conformal_monitor as cm
from tests import servers
from tests.platforms.support import DAILY, GOOD_DAYS, LOG, ROWS, assert_repaired, register, tracking
from tests.support import free_port, need

KEY, SECRET = "made-up-key", "made-up-secret"


def connect(endpoint):
    return boto3.client(
        "s3",
        "us-east-1",
        endpoint_url=endpoint,
        aws_access_key_id=KEY,
        aws_secret_access_key=SECRET,
        config=Config(retries={"total_max_attempts": 1}, proxies={}, read_timeout=20),
    )


@pytest.fixture(scope="module")
def endpoint(tmp_path_factory):
    weed = servers.program("weed")
    need(weed, "SeaweedFS (conda-forge's seaweedfs package, which .ci/run installs)")
    folder = tmp_path_factory.mktemp("s3")
    account = {"name": "monitor", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    account["actions"] = ["Admin", "Read", "List", "Write"]
    (folder / "s3.json").write_text(json.dumps({"identities": [account]}))
    parts = ("master", "volume", "filer", "s3")
    ports = {f"{part}.port{kind}": free_port() for part in parts for kind in ("", ".grpc")}
    command = [weed, "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3"]
    command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=16", "-volume.max=100"]
    command += ["-s3.config=s3.json", "-s3.port.iceberg=0", "-volume.minFreeSpace=0"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    address = f"http://127.0.0.1:{ports['s3.port']}"

    def takes_objects():
        if not servers.listens(ports["s3.port"]):
            return False
        try:
            if not (s3 := connect(address)).list_buckets()["Buckets"]:
                s3.create_bucket(Bucket="logs")
            return bool(s3.put_object(Bucket="logs", Key="ready", Body=b"yes"))
        except (BotoCoreError, ClientError):
            return False

    with servers.running(command, takes_objects, folder):
        yield address


@pytest.fixture
def s3(endpoint, monkeypatch):
    for variable, value in {
        "AWS_ENDPOINT_URL": endpoint,
        "MLFLOW_S3_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
    }.items():
        monkeypatch.setenv(variable, value)
    return connect(endpoint)


def test_the_loop_with_its_log_and_its_artifacts_on_s3(s3, store, monkeypatch):
    def put(day):
        rows = LOG[day * ROWS : (day + 1) * ROWS]
        kind, body = (
            ("csv", rows.to_csv(index=False)) if day % 2 else ("parquet", rows.to_parquet())
        )
        s3.put_object(Bucket="logs", Key=f"churn/day={day}/part.{kind}", Body=body)

    with tracking(store, monkeypatch) as client:
        monkeypatch.setattr(client._tracking_client.store, "artifact_root_uri", "s3://logs/mlflow")
        register("churn")
        for day in range(3):
            put(day)
        first = cm.audit("churn", "s3://logs/churn", **DAILY)
        for day in range(3, 9):
            put(day)
        assert_repaired("churn", first, cm.audit("churn", "s3://logs/churn", **DAILY))
    stored = [
        item["Key"] for item in s3.list_objects_v2(Bucket="logs", Prefix="mlflow")["Contents"]
    ]
    assert sum(key.endswith("/MLmodel") for key in stored) == 2
    assert any(key.rpartition("/")[2].startswith("1-") for key in stored)  # the first entry


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_the_loop_on_a_delta_table(place, store, request, tmp_path):
    path, options = str(tmp_path / "table"), {}
    if place == "s3":
        request.getfixturevalue("s3")
        path, options = "s3://logs/table", {"storage_options": {"allow_http": "true"}}
    register("churn")
    for part in (GOOD_DAYS[:500], GOOD_DAYS[500:], GOOD_DAYS[:50].assign(y=7)):
        deltalake.write_deltalake(path, part.reset_index(drop=True), mode="append", **options)
    deltalake.DeltaTable(path, **options).delete("y = 7")
    first = cm.audit("churn", path, **DAILY)
    rest = LOG[len(GOOD_DAYS) :].reset_index(drop=True)
    deltalake.write_deltalake(path, rest, mode="append", **options)
    deltalake.DeltaTable(path, **options).optimize.compact()
    assert_repaired("churn", first, cm.audit("churn", f"{path}/*.parquet", **DAILY))


def test_a_wrong_secret_is_an_error_and_is_not_shown(s3, store, cli, monkeypatch):
    s3.put_object(Bucket="logs", Key="locked/a.parquet", Body=LOG.to_parquet())
    register("churn")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another-secret")
    flags = [f"--{key}={value}" for key, value in DAILY.items()]
    outcome = cli("audit", "churn", "--data", "s3://logs/locked", *flags)
    assert outcome.code in (1, 2)
    assert "s3://logs/locked" in outcome.err
    assert "another-secret" not in outcome.err
