"""A backtest shows what would have happened with the labels that had come by each day."""

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import draw

DAY, DAYS, CHANGE = 400, 30, 10
OPTIONS = {"label": "y", "probability": "p", "time": "t", "every": "1d", "reference_rows": 5 * DAY}

pytestmark = pytest.mark.filterwarnings("ignore::conformal_monitor.ConformalMonitorWarning")


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    parts = draw(rng, CHANGE * DAY), draw(rng, (DAYS - CHANGE) * DAY + 1, positive=(3, 4))
    rows = pd.DataFrame(dict(zip("py", map(np.concatenate, zip(*parts, strict=True)), strict=True)))
    rows["t"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(rows.index // DAY, "D")
    return rows.assign(known=rows["t"] + pd.Timedelta("4D"))


def first_window_of_version_2(result):
    return next(window.number for window in result.history.windows if window.version == 2)


@pytest.mark.parametrize("delay", [{"label_time": "known"}, {"label_delay": "4d"}])
def test_a_repair_comes_as_much_later_as_the_labels_do(log, delay):
    prompt, late = cm.backtest(log, **OPTIONS), cm.backtest(log, **OPTIONS, **delay)
    assert first_window_of_version_2(late) == first_window_of_version_2(prompt) + 4
    assert late.coverage[1] < prompt.coverage[1]
    assert all(window.labelled == DAY for window in late.history.windows)


def test_labels_that_come_at_once_change_nothing(log):
    timed, plain = cm.backtest(log, label_time="t", **OPTIONS), cm.backtest(log, **OPTIONS)
    pd.testing.assert_frame_equal(timed.to_frame(), plain.to_frame())


def test_label_times_need_prediction_times(log):
    with pytest.raises(cm.InputError, match="column of prediction times"):
        cm.backtest(log, label="y", probability="p", rows=DAY, reference_rows=DAY, label_time="t")
