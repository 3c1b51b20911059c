"""Counting a log with text ids and a labels table on each database, and a Delta table's new day.

python -m benchmarks.platforms [ROWS]
"""

import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import deltalake

from tests import servers
from tests.data.logs import RULE, audit, counts, make_log, to_database

DAYS = 20


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def databases(rows: int) -> None:
    log = make_log(rows, step=f"{DAYS * 86_400 // rows}s")
    wanted = counts(log, every="1d")
    log["id"] = "case-" + log["id"].astype(str)
    for kind in ("postgres", "mysql", "mariadb"):
        with ExitStack() as stack:
            if kind == "postgres":
                url = stack.enter_context(servers.postgres())
            else:
                url = stack.enter_context(servers.mysql(kind))()
            to_database(url, log=log.drop(columns="y"), labels=log[["id", "y"]])
            options = {"table": "log", "labels_table": "labels", "every": "1d"}
            seconds, found = timed(lambda: counts(url, **options))  # noqa: B023
        assert found == wanted
        print(f"{kind}: {rows:,} rows with a labels table in {seconds:.1f} s", flush=True)


def delta(rows: int) -> None:
    day = rows // DAYS
    log = make_log(rows + 1, step=f"{86_400_000_000 // day}us")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table")
        for at in range(DAYS - 1):
            deltalake.write_deltalake(table, log[at * day : (at + 1) * day], mode="append")
        whole, (_, position) = timed(lambda: audit(table, every="1d", complete_until="2025-03-20"))
        deltalake.DeltaTable(table).optimize.compact()
        deltalake.write_deltalake(table, log[-day - 1 :], mode="append")
        one, (counted, _) = timed(lambda: audit(table, position, every="1d"))
    assert [window.by_rule[RULE.rule_id].rows for window in counted] == [day]
    print(f"Delta: {DAYS - 1} days in {whole:.2f} s; after compaction, a new day in {one:.2f} s")


if __name__ == "__main__":
    size = int(sys.argv[1]) if sys.argv[1:] else 100_000
    databases(size)
    delta(50 * size)
