"""An audit never says that all is well about rows that it did not check."""

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from tests.data.logs import RULE, audit, expected, make_log, to_database
from tests.data.test_growing_logs import Runs

LOG = make_log(900)

pytestmark = pytest.mark.filterwarnings("ignore:None of the rows")


@pytest.fixture(params=["frame", "same file", "new file"])
def given(request, tmp_path):
    def give(rows):
        if request.param == "frame":
            return rows
        path = tmp_path / ("log.csv" if request.param == "same file" else f"{np.ptp(rows.p)}.csv")
        rows.to_csv(path, index=False)
        return path

    return give


@pytest.mark.parametrize(("options", "decimals"), [({}, 1), ({"id": "id"}, 3)])
def test_other_rows_are_the_next_batch(given, options, decimals):
    runs, log = Runs(rows=100, **options), LOG.round({"p": decimals})
    runs(given(log[:300]))
    for start, stop in ((300, 500), (500, 900)):
        assert runs.changed(given(log[start:stop])) == []
        with pytest.warns(ConformalMonitorWarning, match="next batch"):
            assert runs(given(log[start:stop])) == expected(log[:stop], 100)
        assert len(runs(given(log[start:stop]))) == stop // 100


def test_batches_of_features_are_told_apart_too(given):
    class Scorer:
        columns, inputs = ["x"], ()

        def __call__(self, features):
            return np.column_stack([1 - features["x"], features["x"]])

    runs = Runs(rows=100, probability=None, scorer=Scorer)
    for start, stop in ((0, 300), (300, 500), (300, 700)):
        found = runs(given(LOG[start:stop].assign(x=LOG.p)))
    assert found == expected(LOG[:700], 100)


def test_more_batches_than_a_bookmark_lists():
    runs, log = Runs(rows=10), make_log(700)
    for start in range(0, 700, 10):
        found = runs(log[start : start + 10])
    assert found == expected(log, 10)


@pytest.mark.parametrize("options", [{}, {"id": "id"}], ids=["plain", "by id"])
def test_the_latest_rows_each_time_count_once(given, options):
    runs = Runs(rows=100, **options)
    for start, stop in ((0, 270), (120, 480), (400, 690), (450, 900)):
        assert runs(given(LOG[start:stop])) == expected(LOG[:stop], 100)


def test_the_whole_log_may_follow_its_batches(given):
    runs = Runs(rows=100)
    for start, stop in ((0, 200), (200, 500), (0, 700), (0, 900)):
        assert runs(given(LOG[start:stop])) == expected(LOG[:stop], 100)
    assert runs.changed(given(LOG)) == []


def test_a_correction_to_an_early_row_is_no_new_batch():
    runs = Runs(rows=100)
    runs(LOG[:300])
    corrected = LOG.assign(p=LOG.p.mask(LOG.index == 3, 0.5))
    assert runs.changed(corrected) == [1]
    assert runs(corrected) == expected(LOG, 100)


def test_rows_that_a_batch_left_over_are_mentioned():
    runs = Runs(rows=100)
    runs(LOG[:230])
    with pytest.warns(ConformalMonitorWarning, match="30 rows of the last batch"):
        assert runs(LOG[230:330])[2:] == expected(LOG[230:330], 100)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (LOG[:600].sample(frac=1, random_state=0), "not in this order"),
        (LOG[100:200], "not in this order"),
        (pd.concat([LOG[300:], LOG[:300]]), "600 new rows before"),
        (LOG[:300].assign(p=LOG.p / 2), "not as they were audited"),
        (LOG[300:350], "too few to close a window"),
    ],
    ids=["shuffled", "a part", "newest first", "scored again", "too few"],
)
def test_what_is_neither_the_log_nor_a_batch_is_refused(second, message):
    runs = Runs(rows=100)
    runs(LOG[:300])
    with pytest.raises(cm.InputError, match=message):
        runs(second)


def test_an_earlier_batch_is_not_audited_twice():
    runs = Runs(rows=100)
    runs(LOG[:300])
    runs(LOG[300:600])
    with pytest.raises(cm.InputError, match="audited before"):
        runs(LOG[:300])


def test_a_day_at_a_time_must_say_where_each_ends():
    runs = Runs(every="1d")
    runs(LOG[:144])
    with pytest.raises(cm.InputError, match=r"none would ever be checked.*--complete-until"):
        runs(LOG[144:216])
    runs = Runs(every="1d")
    for day in range(3):
        rows = LOG[72 * day :][:72]
        runs.options["complete_until"] = f"2025-03-0{day + 2}"
        assert runs.changed(rows) == []
        assert runs(rows) == expected(LOG[: 72 * (day + 1)], 72)


@pytest.mark.parametrize("options", [{"every": "1d"}, {"rows": 100, "time": "time"}])
def test_batches_in_time_may_not_go_back(options):
    runs = Runs(**options)
    runs(LOG[300:550])
    with pytest.raises(cm.InputError, match="lie before 2025-03-0"):
        runs(LOG[:200])
    with pytest.warns(ConformalMonitorWarning, match="were waiting for their window"):
        runs(LOG[550:])


@pytest.mark.parametrize(("strays", "form"), [([299], "frame"), ([5, 100, 200], "sqlite")])
@pytest.mark.parametrize("options", [{"every": "1d"}, {"rows": 100, "time": "time", "id": "id"}])
def test_a_stray_date_closes_no_window(strays, options, form, tmp_path):
    log = LOG.copy()
    log.loc[strays, "time"] += pd.to_timedelta([90, 200, 400][: len(strays)], unit="D")
    runs = Runs(**options, **({"table": "log"} if form == "sqlite" else {}))
    for stop in (300, 300, 900):
        source = log[:stop]
        if form == "sqlite":
            source = to_database(f"sqlite:///{tmp_path / 'log.db'}", log=source)
        with pytest.warns(ConformalMonitorWarning, match=f"{len(strays)} rows of .* far ahead"):
            found = runs(source)
    assert found == [w.by_rule[RULE.rule_id] for w in audit(LOG.drop(strays), **options)[0]]


def test_a_log_that_resumes_after_a_gap_closes_the_windows_before_it():
    log = pd.concat([LOG[:144], LOG[720:760]])
    assert [w.by_rule[RULE.rule_id].rows for w in audit(log, every="1d")[0]] == [72, 72] + [0] * 8
