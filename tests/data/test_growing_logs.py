"""Runs that follow one another count each row once, and read only what is new."""

import gzip
import os

import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.log import open_log
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for, to_database

LOG = make_log(600).assign(kept="yes")


class Runs:
    def __init__(self, **options):
        self.options, self.position, self.windows = options, None, []

    def __call__(self, source):
        counted, self.position = audit(source, self.position, **self.options)
        self.windows += counted
        return [window.by_rule[RULE.rule_id] for window in self.windows]

    def changed(self, source):
        audited = [(counted.window, counted.digest) for counted in self.windows]
        with open_log(settings_for(**self.options), (0, 1), source, position=self.position) as log:
            return [window.number for window in log.changed(audited, full=False)]


def append(path, rows):
    rows.to_csv(path, mode="a", header=not path.exists(), index=False)


@pytest.mark.parametrize(
    "options", [{}, {"id": "id"}, {"time": "time"}, {"where": {"kept": "yes"}}]
)
def test_row_windows_stay_put_whichever_file_grows(options, tmp_path):
    runs, written = Runs(rows=25, **options), 0
    for name, rows in [("m", 60), ("m", 15), ("a", 50), ("z", 25), ("m", 35), ("a", 15)]:
        append(tmp_path / f"{name}.csv", LOG[written : written + rows])
        written += rows
        assert runs(tmp_path) == expected(LOG[:written], 25)
    assert runs.changed(tmp_path) == []


@pytest.mark.parametrize("options", [{"rows": 50}, {"every": "1d"}, {"rows": 50, "time": "time"}])
def test_a_log_that_is_rotated_compressed_and_pruned(options, tmp_path):
    runs, live = Runs(**options), tmp_path / "log.csv"
    for turn in range(4):
        append(live, LOG[150 * turn :][:110])
        runs(tmp_path)
        append(live, LOG[150 * turn + 110 :][:40])
        (tmp_path / f"log.csv.{turn}.gz").write_bytes(gzip.compress(live.read_bytes()))
        live.unlink()
        (tmp_path / f"log.csv.{turn - 2}.gz").unlink(missing_ok=True)
    assert runs(tmp_path) == counts(LOG, **options)


@pytest.mark.parametrize(
    "options", [{"rows": 50, "id": "id"}, {"every": "1d"}, {"rows": 50, "time": "time", "id": "id"}]
)
def test_a_table_that_grows_while_its_oldest_rows_are_deleted(options, postgres):
    runs = Runs(table="log", **options)
    for start, end in ((0, 130), (60, 420), (330, 600)):
        so_far = runs(to_database(postgres, log=LOG[start:end]))
    assert so_far == counts(LOG, **options)


def test_a_frame_that_grows():
    runs = Runs(rows=50)
    assert [len(runs(LOG[:end])) for end in (0, 49, 120, 120)] == [0, 0, 2, 2]
    assert runs(LOG) == expected(LOG, 50)


@pytest.mark.parametrize("options", [{"every": "1d"}, {"rows": 12}])
def test_a_new_day_of_a_year_reads_no_audited_file(options, tmp_path):
    log, runs = make_log(366 * 12, start="2024-01-01", step="2h"), Runs(**options)
    if "every" in options:
        runs.options["complete_until"] = "2024-12-31"

    def write(days):
        for day, rows in days.groupby(days["time"].dt.date):
            (tmp_path / f"day={day}").mkdir()
            rows.to_parquet(tmp_path / f"day={day}" / "part.parquet")

    write(log[:-12])
    assert len(runs(tmp_path)) == 365
    for path in tmp_path.glob("*/*"):
        before = path.stat()
        path.write_bytes(bytes(before.st_size))  # reading it now would fail
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    write(log[-12:])
    if "every" in options:
        runs.options["complete_until"] = "2025-01-01"
    assert runs.changed(tmp_path) == []
    assert runs(tmp_path) == expected(log, 12)


def test_a_half_written_line_waits_for_the_next_run(tmp_path):
    text, path, runs = LOG[:100].to_csv(index=False), tmp_path / "log.csv", Runs(rows=50)
    path.write_text(text[:-12])
    with pytest.warns(ConformalMonitorWarning, match="not finished"):
        assert len(runs(path)) == 1
    path.write_text(text)
    assert runs(path) == expected(LOG[:100], 50)


@pytest.mark.parametrize("options", [{}, {"id": "id"}, {"where": {"kept": "yes"}}])
def test_rows_that_come_after_their_window_are_reported(options, tmp_path):
    runs = Runs(every="1d", **options)
    others = LOG[20:30].assign(kept="no")[: 10 * bool(options)]  # repeated, or filtered out
    append(tmp_path / "a.csv", pd.concat([LOG[5:200], others]))
    runs(tmp_path)
    append(tmp_path / "b.csv", pd.concat([LOG[:5], LOG[200:]]))
    assert runs.changed(tmp_path) == [1]
    with pytest.warns(ConformalMonitorWarning, match="5 rows arrived after their windows"):
        assert runs(tmp_path)[1:] == expected(LOG, 72)[1:]


def test_labels_that_come_after_their_window_are_noticed(tmp_path):
    runs, log = Runs(every="1d", labels=tmp_path), LOG.drop(columns="y")
    append(tmp_path / "labels.csv", LOG[:300].drop(index=100))
    runs(log[:300])
    append(tmp_path / "labels.csv", LOG[300:])
    assert runs.changed(log) == []
    append(tmp_path / "labels.csv", LOG[100:101])
    assert runs.changed(log) == [2]


def test_an_edited_or_shortened_file_is_noticed(tmp_path):
    path, runs = tmp_path / "log.csv", Runs(rows=100)
    append(path, LOG)
    runs(path)
    LOG.assign(y=LOG["y"].mask(LOG.index == 250)).to_csv(path, index=False)
    assert runs.changed(path) == [3]
    LOG[:200].to_csv(path, index=False)
    with pytest.raises(cm.InputError, match="200 rows, but 600 of its rows were audited"):
        runs(path)
