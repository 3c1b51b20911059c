"""A run with late labels reads the files of the open windows, and loses no label by it."""

import os

import numpy as np
import pandas as pd
import pytest

from tests.data.logs import RULE, expected, make_log
from tests.loop.scenario import Model

DAYS, ROWS = 30, 24
LOG = make_log(DAYS * ROWS, step="1h")
DAY = LOG.index // ROWS
START = LOG["time"][0]
WINDOWS = [{"every": "1d", "rows": None}, {"rows": ROWS, "time": "time"}]


class Folders(Model):
    """Files bear the time at which they would really have been written."""

    def __init__(self, folder, **options):
        self.rows_in, self.labels_in = folder / "log", folder / "labels"
        self.rows_in.mkdir()
        self.labels_in.mkdir()
        fixed = {"labels": self.labels_in, "label_horizon": "4d", "recalibrate": "never"}
        if options.get("rows"):
            fixed["label_horizon"] = f"{4 * ROWS}rows"
        super().__init__(RULE.audit(LOG["p"], LOG["y"]), **fixed | options)
        self.log = self.rows_in

    def write(self, path, rows, day):
        rows.to_parquet(path, index=False)
        os.utime(path, (0, (START + pd.Timedelta(days=day + 1)).timestamp()))

    def log_day(self, day):
        self.write(self.rows_in / f"{day}.parquet", LOG[day == DAY].drop(columns="y"), day)

    def label(self, name, rows, day):
        self.write(self.labels_in / f"{name}.parquet", rows[["id", "y"]], day)

    def spoil(self, days):
        """Reading these days' files would fail from now on."""
        for path in (f / f"{day}.parquet" for f in (self.rows_in, self.labels_in) for day in days):
            before = path.stat()
            path.write_bytes(bytes(before.st_size))
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def counts(self):
        return [window.verdict.counts.cells.tolist() for window in self.history.windows]


def cells(log):
    return [counts.cells.tolist() for counts in expected(log, ROWS)]


@pytest.mark.parametrize("strangers", [0, 2], ids=["all ids match", "some ids match no row"])
@pytest.mark.parametrize("options", WINDOWS)
def test_late_labels_are_taken_in_without_reading_old_files(options, strangers, tmp_path):
    model, known = (
        Folders(tmp_path, **options),
        DAY + np.random.default_rng(0).integers(3, size=720),
    )
    for day in range(DAYS):
        model.log_day(day)
        unmatched = LOG[:strangers].assign(id=-1 - np.arange(strangers))
        model.label(day, pd.concat([LOG[known == day], unmatched]), day)
        if day == DAYS - 2:
            model.spoil(range(6))
        if day >= DAYS - 5:
            model.audit()
    so_far = LOG.assign(y=LOG["y"].where(known < DAYS))
    assert model.counts()[: DAYS - 1] == cells(so_far)[: DAYS - 1]


@pytest.mark.parametrize("options", WINDOWS)
def test_labels_written_ahead_of_their_rows_wait_for_them(options, tmp_path):
    model = Folders(tmp_path, **options)
    model.label("first half", LOG[DAY < 15], -5)
    model.label("second half", LOG[DAY >= 15], -5)
    for day in range(DAYS):
        model.log_day(day)
        if day % 7 == 1:
            model.audit()
    assert model.counts()[: DAYS - 1] == cells(LOG)[: DAYS - 1]


@pytest.mark.parametrize("written_alone", [True, False])
def test_labels_far_ahead_of_the_others_are_found(written_alone, tmp_path):
    """In one file with labels of past rows, it takes a full check."""
    model, is_last = Folders(tmp_path, **WINDOWS[0]), DAY >= DAYS - 2
    model.label("far ahead", LOG[is_last | ((DAY == 0) & (not written_alone))], 0)
    for day in range(DAYS):
        model.log_day(day)
        model.label(day, LOG[(day == DAY) & ~is_last], day)
        if day >= DAYS - 3:
            model.audit()
    assert model.history.windows[-1].labelled == ROWS * written_alone
    model.audit(full_check=True)
    assert model.counts() == cells(LOG)[: DAYS - 1]
