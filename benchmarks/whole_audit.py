"""The whole audit command on 100 million Parquet rows in ten days, with and without a breach.

    python -m benchmarks.whole_audit [--rows N] [--turns N] [--work FOLDER]

Times are CPU seconds, the least of the turns. Start-up is what the same command takes when it
finds nothing new. The bare side is DuckDB's GROUP BY of each day's 4x2 table. In the second log
class 1 scores worse from day 6, so the command also diagnoses, recalibrates and promotes.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.commands import run

DAYS, BREAKS_ON = 10, 5
START, DAY = 1_735_689_600 * 10**6, 86_400 * 10**6
COLUMNS = ("--label", "y", "--probability", "p")


def write_day(path, day, rows, is_broken):
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    random = np.random.default_rng([day + 1, is_broken])
    y = (random.random(rows) < 0.3).astype(np.int64)
    x = random.normal(y * (1 if is_broken else 2) - 1)
    times = START + day * DAY + np.arange(rows) * (DAY // rows)
    columns = {"time": pa.array(times, pa.timestamp("us")), "x": x.astype(np.float32), "y": y}
    table = pa.table(columns | {"p": 1 / (1 + np.exp(-x))})
    pq.write_table(table.drop_columns("time") if day < 0 else table, path)


def write_logs(folder, rows):
    if (folder / "reference.parquet").exists():
        return
    for log in ("steady", "broken"):
        (folder / log).mkdir()
    for day in range(DAYS):
        steady, broken = (folder / log / f"{day}.parquet" for log in ("steady", "broken"))
        write_day(steady, day, rows // DAYS, False)
        if day < BREAKS_ON:
            broken.hardlink_to(steady)
        else:
            write_day(broken, day, rows // DAYS, True)
    write_day(folder / "reference.parquet", -1, 4_000, False)


def bare_seconds(folder):
    import duckdb

    started = time.process_time()
    duckdb.connect().execute("SET enable_progress_bar = false").sql(
        "SELECT date_trunc('day', time), p < 0.6, p >= 0.4, y, COUNT(*) "
        f"FROM read_parquet('{folder}/steady/*.parquet') GROUP BY ALL"
    ).fetchall()
    return time.process_time() - started


def audits(folder, log, times):
    """Registers a model in a new store, and audits the log so many times."""
    windows = ("--time", "time", "--every", "1d", "--complete-until", "2025-01-11")
    with tempfile.TemporaryDirectory() as store:
        run(store, "register", "m", "--data", folder / "reference.parquet", *COLUMNS)
        command = ("audit", "m", "--data", folder / log, *COLUMNS, *windows)
        return [run(store, *command) for _ in range(times)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--work", type=Path, help="keep the logs (about 3 GB) here")
    options = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        folder = Path(options.work or scratch, str(options.rows)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        pool.submit(write_logs, folder, options.rows).result()
        turns = [
            (pool.submit(bare_seconds, folder).result(), *audits(folder, "steady", 2))
            for _ in range(options.turns)
        ]
        (broken,) = audits(folder, "broken", 1)
    print(broken.printed)
    assert "BREACH" in broken.printed
    assert "champion" in broken.printed
    assert "BREACH" not in turns[0][1].printed
    bare = min(turn[0] for turn in turns)
    steady, start_up = (min(turn[at] for turn in turns) for at in (1, 2))
    print(f"bare GROUP BY {bare:6.1f} s")
    for name, cost in (("start-up", start_up), ("all is well", steady), ("a breach", broken)):
        print(f"{name:14}{cost.seconds:6.1f} s {cost.peak_bytes / 1e9:6.2f} GB")
    ratio = (steady.seconds - start_up.seconds) / bare
    print(f"after start-up / bare: {ratio:.2f} (target: at most 2.5)")
    print(f"peak with a breach: {broken.peak_bytes / 1e9:.2f} GB (target: under 0.8)")


if __name__ == "__main__":
    main()
