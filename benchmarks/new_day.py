"""What is read to audit one new day of a year's partitioned log.

    python -m benchmarks.new_day

Bytes are all that the process reads while it has the log open, as Linux counts them.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import conformal_monitor as cm
from benchmarks.counting import scored
from conformal_monitor.data.log import open_log
from conformal_monitor.settings.combined import make_settings

ROWS_A_DAY = 50_000
DAYS = pd.date_range("2024-01-01", "2024-12-31")


def write_day(folder, day):
    p, y = scored(np.random.default_rng(day.dayofyear), ROWS_A_DAY)
    path = folder / f"day={day:%Y-%m-%d}" / "part.parquet"
    path.parent.mkdir()
    times = pd.date_range(day, periods=ROWS_A_DAY, freq="s")
    pd.DataFrame({"time": times, "p": p, "y": y}).to_parquet(path)
    return path


def audit(data, rule, last_day, position=None, recent=()):
    """All that an audit asks of the log. Returns its position and digests, and what it cost."""
    until = last_day + pd.Timedelta(days=1)
    settings = make_settings(
        data=data, label="y", probability="p", every="1d", complete_until=until
    )
    read, started = psutil.Process().io_counters().read_chars, time.process_time()
    with open_log(settings, rule.classes, position=position) as log:
        assert not recent or not log.changed(recent, full=False)
        counted = log.count(log.closed_windows(), rule, lambda _: None)
        position = log.position_after(counted[-1].window)
    cost = psutil.Process().io_counters().read_chars - read, time.process_time() - started
    return position, [(each.window, each.digest) for each in counted[-12:]], cost


def main(folder):
    rule = cm.calibrate(*scored(np.random.default_rng(0), 4_000))
    for day in DAYS[:-1]:
        write_day(folder, day)
    position, recent, year = audit(folder, rule, DAYS[-2])
    file = write_day(folder, DAYS[-1])
    new_day = min(audit(folder, rule, DAYS[-1], position, recent)[2] for _ in range(3))
    print(f"the day's file     {file.stat().st_size / 1e6:7.2f} MB")
    for name, (read, spent) in {"the first 365 days": year, "the new day": new_day}.items():
        print(f"{name:19}{read / 1e6:7.2f} MB read, {spent:.2f} s of CPU")
    print(f"read / the day's file: {new_day[0] / file.stat().st_size:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
