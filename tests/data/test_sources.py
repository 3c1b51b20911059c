"""Frames, folders, object stores and databases."""

import fsspec
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import s3fs
import sqlalchemy as sa

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorError, ConformalMonitorWarning
from conformal_monitor.data.backends.database import DatabaseEngine
from conformal_monitor.data.reference import read_reference
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for, to_database
from tests.support import free_port

LOG = make_log()
DAYS = expected(LOG, 72)


@pytest.mark.parametrize(
    "frame",
    [
        LOG.set_index("time"),
        LOG.convert_dtypes(),
        LOG.astype({"y": "category", "time": "datetime64[ns]"}),
        LOG.to_dict("list"),
        pa.table(LOG),
        pl.from_pandas(LOG),
        pl.from_pandas(LOG).lazy(),
    ],
    ids=["index", "nullable", "category", "dict", "arrow", "polars", "lazy"],
)
def test_frames(frame):
    assert counts(frame, every="1d") == DAYS


def test_features_keep_their_types(tmp_path):
    features = pd.DataFrame({"age": 30, "rate": 0.5, "zip": "007", "new": True}, index=LOG.index)
    features["zip"] = features["zip"].mask(LOG.index > 0, "AB1")
    log = pd.concat([LOG[["p", "y"]], features], axis=1)
    log.to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    log.to_parquet(tmp_path / "log.parquet")
    for source in [log, *tmp_path.iterdir()]:
        read = read_reference(settings_for(), source, features=True)
        pd.testing.assert_frame_equal(read.features, features)


def test_a_folder_of_mixed_files_in_natural_order(tmp_path):
    LOG[:100].to_csv(tmp_path / "part-2.csv.gz", index=False)
    LOG[100:200][["y", "p"]].to_parquet(tmp_path / "part-9.parquet")
    LOG[200:].to_excel(tmp_path / "part-10.xlsx", index=False)
    for name in ("_SUCCESS", ".part-11.csv", "~$part-10.xlsx", "README.md"):
        (tmp_path / name).write_text("not data")
    with pytest.warns(ConformalMonitorWarning, match=r"such as README\.md"):
        assert counts(tmp_path, rows=60) == expected(LOG, 60)
    assert counts(tmp_path / "part-?.*", rows=50) == expected(LOG[:200], 50)


def test_partition_folders_are_columns(tmp_path):
    log = LOG.assign(region=["EU", "US", "US"] * 100, day=LOG["time"].dt.date).drop(columns="time")
    log.to_parquet(tmp_path / "log [v2]", partition_cols=["day", "region"])
    counted, _ = audit(tmp_path / "log [v2]", time="day", every="1d", segments=["region"])
    assert [window.by_rule[RULE.rule_id] for window in counted] == DAYS
    assert counted[0].segments[RULE.rule_id]["region", "EU"].rows == 24
    only = counts(tmp_path / "log [v2]", time="day", every="1d", where={"region": "eu"})
    assert only == expected(LOG[::3], 24)


def test_partitioned_parquet_is_counted_in_place(tmp_path, monkeypatch):
    monkeypatch.delattr("conformal_monitor.data.backends.scans.stage")
    LOG.assign(region=["EU", "US", None] * 100).to_parquet(tmp_path, partition_cols=["region"])
    assert counts(tmp_path, every="1d", where={"region": "US"}) == expected(LOG[1::3], 24)
    segments = audit(tmp_path, every="1d", segments=["region"])[0][0].segments[RULE.rule_id]
    assert segments["region", "(missing)"] == expected(LOG[2::3], 24)[0]


def test_probabilities_in_a_list(postgres, tmp_path):
    log = LOG.assign(p=[[1 - p, p] for p in LOG["p"]])
    log.to_csv(tmp_path / "log.csv")
    log.to_parquet(tmp_path / "log.parquet")
    log.to_json(tmp_path / "log.jsonl", orient="records", lines=True, date_format="iso")
    for source in [log, *tmp_path.iterdir()]:
        assert counts(source, probability="p[1]", every="1d") == DAYS
        assert counts(source, probability={"1": "p[1]", "0": "p[0]"}, rows=72) == DAYS
        assert counts(source, every="1d") == DAYS
    query = "SELECT time, y, ARRAY[1 - p, p] AS p FROM log"
    assert (
        counts(to_database(postgres, log=LOG), query=query, probability="p[1]", every="1d") == DAYS
    )
    with pytest.raises(cm.InputError, match="is missing"):
        counts(log, probability="p[2]", every="1d")


def test_a_delta_table_is_not_taken_for_its_files(tmp_path):
    LOG.to_parquet(tmp_path / "part-0.parquet")
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / "0.json").write_text("{}")
    with pytest.raises(cm.InputError, match=r"Delta.*--engine spark"):
        counts(tmp_path, every="1d")


def test_a_filter_that_lets_nothing_through_is_named():
    with pytest.warns(ConformalMonitorWarning, match="No row of the data frame has region=EUU"):
        assert counts(LOG.assign(region="EU"), where={"region": "EUU"}, every="1d") == []


def test_an_object_store():
    store = fsspec.filesystem("memory")
    store.pipe("/bucket/a.parquet", LOG[:100].to_parquet())
    store.pipe("/bucket/b.csv", LOG[100:].to_csv().encode())
    try:
        assert counts("memory://bucket/", every="1d") == DAYS
    finally:
        store.rm("/bucket", recursive=True)


def test_a_path_that_is_not_there(tmp_path):
    for path in ("nothing.csv", "*.parquet"):
        with pytest.raises(cm.InputError, match="There is no file at"):
            counts(tmp_path / path, rows=10)
    with pytest.raises(cm.InputError, match="There is no database at"):
        counts(f"sqlite:///{tmp_path}/typo.db", table="log", rows=10)
    assert not list(tmp_path.iterdir())


def test_a_database_sends_counts_and_not_rows(database, monkeypatch):
    log, fetched, fetch = make_log(20_000, step="20s"), [], DatabaseEngine.fetch

    def watched(*arguments):
        fetched.append(fetch(*arguments))
        return fetched[-1]

    monkeypatch.setattr(DatabaseEngine, "fetch", watched)
    monkeypatch.delattr(DatabaseEngine, "stream")
    assert counts(to_database(database, log=log), table="log", every="1d") == expected(log, 4_320)
    assert sum(map(len, fetched)) < 300


@pytest.mark.parametrize(
    "times",
    [
        LOG["time"],
        LOG["time"].dt.as_unit("ms").astype("int64"),
        LOG["time"].dt.as_unit("s").astype("int64") + 0.25,
        LOG["time"].dt.strftime("%d %b %Y %H:%M"),
    ],
    ids=["timestamps", "milliseconds", "seconds", "text"],
)
def test_times_in_a_database(database, times):
    assert (
        counts(to_database(database, log=LOG.assign(time=times)), table="log", every="1d") == DAYS
    )


def test_a_query_and_awkward_names(database):
    name = 'p"; DROP TABLE log; -- :a'
    to_database(database, log=LOG.rename(columns={"p": name}), **{"Odd Log": LOG})
    query = "SELECT * FROM log WHERE 'a:b' LIKE 'a%' -- all of it\n;"
    assert counts(database, query=query, probability=name, every="1d") == DAYS
    assert counts(database, table="Odd Log", every="1d") == DAYS
    with pytest.raises(cm.InputError, match=r"refused to be read.*missing"):
        counts(database, table="missing", every="1d")


def test_postgresqls_own_types(postgres):
    to_database(postgres, log=LOG)
    query = (
        "SELECT md5(id::text)::uuid AS id, time::date AS time, p::text::numeric AS p, "
        "y = 1 AS y FROM log"
    )
    assert counts(postgres, query=query, id="id", every="1d") == DAYS
    assert read_reference(settings_for(query=query), postgres).classes == (False, True)


def test_a_query_cannot_write(postgres):
    to_database(postgres, log=LOG)
    with sa.create_engine(postgres, poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql("CREATE SEQUENCE tickets")
    with pytest.raises(cm.InputError, match="read-only"):
        counts(postgres, query="SELECT *, nextval('tickets') FROM log", every="1d")


def test_rows_without_an_order_make_no_row_windows(postgres):
    with pytest.raises(cm.InputError, match=r"no order.*--time"):
        counts(to_database(postgres, log=LOG), table="log", rows=50)


def test_a_password_comes_from_the_environment_and_is_never_shown(postgres, monkeypatch):
    monkeypatch.setenv("LOG_PASSWORD", "s3cret")
    address = to_database(postgres, log=LOG).replace("monitor@", "monitor:${LOG_PASSWORD}@")
    assert "s3cret" not in read_reference(settings_for(table="log"), address).origin
    with pytest.raises(ConformalMonitorError, match="Cannot connect") as refused:
        counts(f"postgresql://me:s3cret@127.0.0.1:{free_port()}/logs", table="log", rows=5)
    assert "s3cret" not in str(refused.value)


def test_an_empty_prefix_is_a_log_without_rows():
    fsspec.filesystem("memory").pipe("/bucket/other/log.csv", b"p,y\n")
    for address in ("memory://bucket/logs/", "memory://bucket/logs/*.parquet"):
        with pytest.warns(ConformalMonitorWarning, match="has no rows yet"):
            assert counts(address, rows=100) == []
    for address in ("memory://bucket/log.csv", "memory://no-bucket/logs/"):
        with pytest.raises(cm.InputError, match="There is no file"):
            counts(address, rows=100)


def test_an_object_store_that_is_down_is_no_empty_log(monkeypatch):
    options = {"endpoint_url": f"http://127.0.0.1:{free_port()}", "key": "a", "secret": "b"}
    options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    with pytest.raises(cm.ConformalMonitorError, match=r"Cannot reach s3://bucket/logs/.* is up"):
        counts("s3://bucket/logs/", rows=100)
