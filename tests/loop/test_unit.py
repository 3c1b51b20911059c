"""The unit of a baseline, across runs and decisions."""

import pandas as pd

from tests.loop.scenario import ROWS, Model


def test_a_rebaseline_that_names_no_windows_takes_the_unit_of_the_ledger_s_windows():
    model = Model(rows=None, every="1d", time="t", recalibrate="never")
    rows = model.rows(8 * ROWS)
    rows["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.index // ROWS, "D")
    model.append(rows[: 5 * ROWS]).audit(unit="row")
    model.options["every"] = None
    model.decide("rebaseline", since=1)
    model.append(rows[5 * ROWS :]).audit(every="1d")
    units = [window.verdict.unit.name for window in model.history.windows]
    assert units == ["row"] * 4 + ["window"] * 3
