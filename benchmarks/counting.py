"""Counting 100 million Parquet rows, against a bare DuckDB GROUP BY of the 4x2 table.

    python -m benchmarks.counting [--work FOLDER]

Times are CPU seconds, the least of five turns that alternate between the sides. Ours is all that
an audit asks of the log: opening it, finding its windows, counting them and saving the position.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import conformal_monitor as cm
from conformal_monitor.data.log import open_log
from conformal_monitor.settings.combined import make_settings

FILES, DAYS, TURNS = 10, 100, 5
START, DAY = 1_735_689_600 * 10**6, 86_400 * 10**6


def scored(random, rows):
    y = (random.random(rows) < 0.3).astype(np.int64)
    return random.beta(np.where(y, 4, 2), np.where(y, 3, 7)), y


def write_log(folder, rows):
    """Each file is one server's rows of the whole period, so a tenth has as many windows."""
    for number in range(FILES):
        if not (path := folder / f"{number}.parquet").exists():
            random = np.random.default_rng(number)
            p, y = scored(random, rows // FILES)
            times = START + np.sort(random.integers(DAYS * DAY, size=len(p)))
            table = pa.table({"time": pa.array(times, pa.timestamp("us")), "p": p, "y": y})
            pq.write_table(table, path)


def bare(files, rule, by_day):
    line, day = rule.binning, "date_trunc('day', time), " * by_day
    table = (
        duckdb.connect()
        .execute("SET enable_progress_bar = false")
        .sql(
            f"SELECT {day}p < {line.first_below:.17e}, p >= {line.second_from:.17e}, y, COUNT(*) "
            f"FROM read_parquet('{files}') GROUP BY ALL"
        )
    )
    return sum(row[-1] for row in table.fetchall())


def ours(files, rule, windows):
    settings = make_settings(data=str(files), label="y", probability="p", **windows)
    with open_log(settings, rule.classes) as log:
        counted = log.count(log.closed_windows(), rule, lambda _: None)
        log.position_after(counted[-1].window)
    return sum(window.by_rule[rule.rule_id].rows for window in counted)


def measure(folder, rows):
    rule = cm.calibrate(*scored(np.random.default_rng(99), 4_000))
    whole, tenth = folder / "*.parquet", folder / "0.parquet"
    daily = {"every": "1d", "complete_until": "2025-04-11"}
    sides = {
        "bare, one table": (bare, whole, False),
        "bare, by day": (bare, whole, True),
        "ours, one window": (ours, whole, {"rows": rows}),
        "ours, by day": (ours, whole, daily),
        "ours, by rows": (ours, whole, {"rows": rows // DAYS}),
        "ours, by day, a tenth": (ours, tenth, daily),
    }
    seconds = dict.fromkeys(sides, np.inf)
    for _ in range(TURNS):
        for name, (count, files, windows) in sides.items():
            started = time.process_time()
            counted = count(files, rule, windows)
            seconds[name] = min(seconds[name], time.process_time() - started)
            assert counted == (rows if files == whole else rows // FILES)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--work", type=Path, help="keep the log (about 1.7 GB) here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.work or scratch, str(options.rows))
        folder.mkdir(parents=True, exist_ok=True)
        # Each step has a process of its own, so the peak memory is that of counting.
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            pool.submit(write_log, folder, options.rows).result()
            seconds, peak = pool.submit(measure, folder, options.rows).result()
    for name, spent in seconds.items():
        print(f"{name:24}{spent:6.2f} s")
    for top, bottom, target in (
        ("ours, one window", "bare, one table", 2.5),
        ("ours, by day", "bare, by day", 2.5),
        ("ours, by rows", "bare, by day", 2.5),
        ("ours, by day", "ours, by day, a tenth", 11),
    ):
        print(f"{top} / {bottom}: {seconds[top] / seconds[bottom]:.2f} (target: at most {target})")
    print(f"peak memory: {peak / 1e9:.2f} GB (target: under 1)")


if __name__ == "__main__":
    main()
