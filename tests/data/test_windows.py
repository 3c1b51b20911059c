"""Which rows are in which window, and when a window closes."""

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.log import open_log
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for
from tests.support import draw

NEW_YORK = "America/New_York"


def at_times(times):
    return make_log(len(times)).assign(time=times)


@pytest.mark.parametrize("kind", ["frame", "parquet", "csv"])
@pytest.mark.parametrize("zoned", [True, False])
@pytest.mark.parametrize(("start", "hours"), [("2025-03-08", 23), ("2025-11-01", 25)])
def test_days_follow_the_clock_across_daylight_saving(start, hours, zoned, kind, tmp_path):
    times = pd.date_range(start, periods=80, freq="h", tz=NEW_YORK)
    source = log = at_times(times if zoned else times.tz_localize(None))
    if kind != "frame":
        source = tmp_path / f"log.{kind}"
        getattr(log, f"to_{kind}")(source)
    counted, _ = audit(source, every="1d", timezone=NEW_YORK)
    assert [window.by_rule[RULE.rule_id].rows for window in counted] == [24, hours, 24]
    midnights = pd.date_range(start, periods=4, tz=NEW_YORK).tz_convert("UTC")
    assert [w.window.start for w in counted] == [m.isoformat() for m in midnights[:-1]]
    assert [w.window.end for w in counted] == [m.isoformat() for m in midnights[1:]]


@pytest.mark.parametrize("every", ["30min", "1h", "2h", "1d"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        (NEW_YORK, "2025-03-08"),
        (NEW_YORK, "2025-11-01"),
        ("America/Santiago", "2025-04-05"),  # changes at midnight
        ("America/Santiago", "2025-09-06"),
        ("Australia/Lord_Howe", "2025-10-03"),  # changes by half an hour
    ],
)
def test_every_row_is_in_exactly_one_window(zone, day, every):
    log = at_times(pd.date_range(day, periods=200, freq="15min", tz="UTC"))
    until = log["time"].max() + pd.Timedelta(days=1)
    counted, _ = audit(log, every=every, timezone=zone, complete_until=until)
    edges = pd.to_datetime([counted[0].window.start, *(w.window.end for w in counted)])
    assert edges.is_monotonic_increasing
    sizes = [window.by_rule[RULE.rule_id].rows for window in counted]
    assert sizes == np.diff(log["time"].searchsorted(edges)).tolist()
    assert sum(sizes) == len(log)


@pytest.mark.parametrize(
    ("every", "edges"),
    [
        ("1w", ["2024-02-12", "2024-02-19", "2024-02-26"]),
        ("1mo", ["2024-02-01", "2024-03-01", "2024-04-01"]),
        ("3mo", ["2024-01-01", "2024-04-01", "2024-07-01"]),
    ],
)
def test_weeks_months_and_quarters_start_where_the_calendars_do(every, edges):
    counted, _ = audit(make_log(300, start="2024-02-14", step="1D"), every=every)
    assert [window.window.start[:10] for window in counted[:3]] == edges


def test_empty_tiny_and_one_class_windows_are_honest():
    times = ["2025-03-01"] * 50 + ["2025-03-03", "2025-03-04"]
    log = at_times(pd.to_datetime(times)).assign(y=0, p=np.random.default_rng(1).beta(2, 7, 52))
    monitor = cm.Monitor(RULE.audit(*draw(np.random.default_rng(2), 600)))
    one_class, empty, tiny = (
        monitor.update_counts(window, number)
        for number, window in enumerate(counts(log, every="1d"), 1)
    )
    assert (one_class.status, one_class.coverage[1]) == ("ok", None)
    assert one_class.coverage[0] > 0.8
    assert empty.status == "no_data"
    assert tiny.status == "ok"
    assert "weak" in " ".join(tiny.notices)


def test_a_window_closes_with_a_later_row_or_when_told_and_after_the_label_delay():
    log = make_log(5 * 72)
    assert len(counts(log, every="1d")) == 4
    assert len(counts(log, every="1d", complete_until="2025-03-06")) == 5
    assert len(counts(log, rows=50, label_delay="100rows")) == 5
    assert len(counts(log, rows=72, time="time", label_delay="1d")) == 4
    with open_log(settings_for(every="1d", label_delay="2d"), (0, 1), log) as opened:
        assert [window.number for window in opened.closed_windows()] == [1, 2]
        assert [window.number for window in opened.ended_windows()] == [3, 4]


def test_since_leaves_out_earlier_rows():
    log = make_log()
    assert counts(log, every="1d", since="2025-03-02") == expected(log[72:], 72)
    assert counts(log, rows=50, time="time", since="2025-03-02") == expected(log[72:], 50)


def test_a_row_from_the_future_closes_no_window():
    log = make_log()
    log.loc[299, "time"] = pd.Timestamp("2205-03-05")
    with pytest.warns(ConformalMonitorWarning, match="rows in the future"):
        assert counts(log, every="1d") == expected(log, 72)


def test_a_stray_early_time_is_refused():
    log = make_log()
    log.loc[0, "time"] = pd.Timestamp("1970-01-01")
    with pytest.raises(cm.InputError, match=r"are empty.*1970.*--since"):
        counts(log, every="1d")


def test_windows_cannot_be_redefined_under_a_ledger():
    _, position = audit(make_log(), rows=50)
    with pytest.raises(cm.InputError, match=r"with --rows 50.*now with --rows 60"):
        audit(make_log(), position, rows=60)


def test_rows_go_to_the_rule_that_they_log_and_sets_that_disagree_are_counted(tmp_path):
    other, log = cm.calibrate(*draw(np.random.default_rng(5), 500), alpha=0.2), make_log(200)
    served = pd.concat([other.predict(log["p"][:80]), RULE.predict(log["p"][80:])])
    served["y"] = log["y"]
    served["prediction_set"] = [[] for _ in range(5)] + served["prediction_set"].tolist()[5:]
    wrong = int((other.predict(log["p"][:5])["outcome"] != "abstain").sum())
    served.to_csv(tmp_path / "log.csv")
    served.to_parquet(tmp_path / "log.parquet")
    served.to_json(tmp_path / "log.jsonl", orient="records", lines=True)
    for source in [served, *tmp_path.iterdir()]:
        (window,), _ = audit(source, known=[other], probability=None, rows=200)
        assert window.by_rule == {
            other.rule_id: other.count(log["p"][:80], log["y"][:80]),
            RULE.rule_id: RULE.count(log["p"][80:], log["y"][80:]),
        }
        assert window.notices[0].startswith(f"{wrong} rows log a prediction_set")


def test_a_sample_of_rows_is_seeded_and_spread_over_its_windows():
    log = make_log(20_000, step="1min").assign(p=np.linspace(0, 1, 20_000))
    with open_log(settings_for(rows=5_000), (0, 1), log) as opened:
        first, again, other = (opened.rows(2, 3, 1_000, seed).proba[:, 1] for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    in_tenths = np.histogram(first, 10, (0.25, 0.75))[0]
    assert in_tenths.sum() == 1_000
    assert abs(in_tenths - 100).max() < 40
