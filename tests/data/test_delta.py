"""Delta tables by path, and other folders whose own log says which files count."""

import json
import struct
import uuid
import zlib

import deltalake
import pandas as pd
import pyarrow.parquet as pq
import pytest

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.reference import read_reference
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for

LOG = make_log(72 * 6 + 1).assign(region=lambda log: (log.index % 2).map({0: "a b/c%", 1: "EU"}))
LOG["time"] = LOG["time"].dt.tz_localize("UTC").dt.as_unit("us")
DAYS = expected(LOG, 72)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def append(path, rows, size=72, **options):
    for at in range(0, len(rows), size):
        part = rows[at : at + size].reset_index(drop=True)
        deltalake.write_deltalake(path, part, mode="append", **options)
    return deltalake.DeltaTable(path)


def vacuum(table):
    assert table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)


def totals(counted):
    return [window.by_rule[RULE.rule_id] for window in counted]


def commit(path, *actions):
    number = deltalake.DeltaTable(path).version() + 1
    (path / "_delta_log" / f"{number:020}.json").write_text("\n".join(map(json.dumps, actions)))


def first_add(path):
    lines = (path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(action["add"] for action in map(json.loads, lines) if "add" in action)


def delete_by_vector(path, rows):
    """Marks rows of the first file as deleted, as Databricks does; deltalake only reads these."""
    container = struct.pack(f"<IIHHI{len(rows)}H", 12346, 1, 0, len(rows) - 1, 16, *rows)
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + container
    file = path / f"deletion_vector_{uuid.uuid4()}.bin"
    size, checksum = struct.pack(">I", len(bitmap)), struct.pack(">I", zlib.crc32(bitmap))
    file.write_bytes(b"\x01" + size + bitmap + checksum)
    vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(rows)}
    add = first_add(path)
    remove = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(path, {"remove": remove}, {"add": add | {"deletionVector": vector}})


@pytest.mark.parametrize("mapping", ["none", "name"])
@pytest.mark.parametrize("partitions", [None, ["region"]])
def test_dead_files_do_not_count(path, partitions, mapping):
    settings = {"delta.columnMapping.mode": mapping}
    table = append(path, LOG, partition_by=partitions, configuration=settings)
    if mapping == "none":
        table.optimize.compact()
    table.delete("p > 0.8")
    left = LOG[LOG["p"] <= 0.8]
    assert counts(path, every="1d") == counts(left, every="1d") != DAYS
    options = {"every": "1d", "where": {"region": "a b/c%"}}
    assert counts(path, **options) == counts(left, **options) != []


def test_rows_under_a_deletion_vector_do_not_count(path):
    append(path, LOG, size=200, configuration={"delta.enableDeletionVectors": "true"})
    assert counts(path, every="1d") == DAYS
    delete_by_vector(path, [0, 5, 80, 150])
    left = LOG.drop([0, 5, 80, 150])
    assert counts(path, every="1d") == counts(left, every="1d") != DAYS
    assert counts(path, rows=50) == expected(left, 50)
    assert list(read_reference(settings_for(), path).proba[:, 1]) == list(left["p"])


def test_a_glob_a_partition_and_a_file_inside_a_table(path):
    append(path, LOG, partition_by=["region"]).optimize.compact()
    assert counts(path / "*" / "*.parquet", every="1d") == DAYS
    europe = counts(LOG[LOG["region"] == "EU"], every="1d")
    assert counts(path / "region=EU", every="1d") == europe
    assert counts(sorted(path.glob("region=EU/*.parquet")), every="1d") == europe
    for outside in (path.parent, path.parent / "**" / "*.parquet"):
        LOG.to_parquet(path.parent / "beside.parquet")
        with pytest.raises(cm.InputError, match=r"Delta.*table"):
            counts(outside, every="1d")


def test_a_glob_that_passes_through_a_table_is_refused(path):
    append(path, LOG, size=1_000)
    for folder in ("a", "z"):
        (path.parent / folder).mkdir()
        LOG.to_parquet(path.parent / folder / "part.parquet")
    with pytest.raises(cm.InputError, match="leads into a Delta table"):
        counts(path.parent / "*" / "*.parquet", every="1d")


def test_sparks_timestamps_are_instants(path):
    append(path, LOG, size=1_000)
    add = first_add(path)
    file = path / add["path"]
    pq.write_table(
        pq.read_table(file), file, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert pq.read_schema(file).field("time").type.tz is None
    options = {"every": "1d", "timezone": "Asia/Tokyo"}
    assert counts(path, **options) == counts(LOG, **options)


def test_only_new_files_are_opened_even_after_old_ones_were_rewritten(path, monkeypatch):
    table = append(path, LOG[: 72 * 4])
    _, position = audit(path, every="1d", complete_until="2025-03-05")
    table.optimize.compact()
    old = set(table.file_uris())
    append(path, LOG[72 * 4 :])
    opened, open_file = set(), File.open
    monkeypatch.setattr(File, "open", lambda file: opened.add(file.path) or open_file(file))
    assert totals(audit(path, position, every="1d")[0]) == DAYS[4:]
    assert len(opened) == 3
    assert not opened & old


def test_late_rows_are_noticed(path):
    append(path, LOG[: 72 * 4 + 1])
    _, position = audit(path, every="1d")
    append(path, pd.concat([LOG[:7], LOG[72 * 4 + 1 :]]))
    with pytest.warns(ConformalMonitorWarning, match="7 rows arrived after"):
        assert totals(audit(path, position, every="1d")[0]) == DAYS[4:]


def test_windows_of_rows_keep_their_order_through_compaction_and_vacuum(path):
    append(path, LOG[:216]).optimize.compact()
    first, position = audit(path, rows=36)
    vacuum(deltalake.DeltaTable(path))
    append(path, LOG[216:]).optimize.compact()
    second, position = audit(path, position, rows=36)
    assert totals(first + second) == expected(LOG, 36)

    deltalake.DeltaTable(path).delete("p > 0.8")
    with pytest.raises(cm.InputError, match=r"changed or deleted.*--time"):
        audit(path, position, rows=36)


def test_rows_that_were_vacuumed_unread_are_not_passed_over_in_silence(path):
    append(path, LOG[:144])
    _, position = audit(path, rows=72)
    table = append(path, LOG[144:288])
    table.optimize.compact()
    vacuum(table)
    with pytest.warns(ConformalMonitorWarning, match="2 files.*vacuumed before"):
        audit(path, position, rows=72)


def test_labels_may_be_a_delta_table(path):
    append(path, LOG[["id", "y"]].assign(y=1 - LOG["y"]), size=500).update({"y": "1 - y"})
    assert counts(LOG.drop(columns="y"), labels=path, every="1d") == DAYS


def test_a_spark_stream_counts_committed_files_only(tmp_path):
    (tmp_path / "_spark_metadata").mkdir()
    parts = {"a": LOG[:100], "b": LOG[100:200], "retried": LOG[200:], "c": LOG[200:]}
    for name, rows in parts.items():
        rows.to_parquet(tmp_path / f"{name}.parquet")
    for batch, names in {"8": "a", "9.compact": "ab", "10": "c"}.items():
        lines = [{"path": f"file:///old/place/{name}.parquet", "action": "add"} for name in names]
        (tmp_path / "_spark_metadata" / batch).write_text(
            "\n".join(["v1", *map(json.dumps, lines)])
        )
    assert counts(tmp_path, every="1d") == counts(tmp_path / "*.parquet", every="1d") == DAYS


def test_a_part_of_an_iceberg_table_is_refused(tmp_path):
    for folder in ("metadata", "data"):
        (tmp_path / folder).mkdir()
    (tmp_path / "metadata" / "v1.metadata.json").write_text("{}")
    LOG.to_parquet(tmp_path / "data" / "a.parquet")
    for address in (tmp_path, tmp_path / "data", tmp_path / "data" / "*.parquet"):
        with pytest.raises(cm.InputError, match=r"Iceberg.*--engine spark"):
            counts(address, every="1d")
