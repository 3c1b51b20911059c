"""Every engine against plain pandas and NumPy, on a log made to find their differences."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression

import conformal_monitor as cm
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.data.log import open_log
from conformal_monitor.data.reference import read_reference
from tests import servers
from tests.data.logs import (
    RULE,
    as_requests,
    audit,
    counts,
    expected,
    make_log,
    settings_for,
    to_database,
)
from tests.support import draw, draw_classes

ZONE = "America/New_York"
EDGES = pd.date_range("2025-03-06", "2025-03-14", freq="D", tz=ZONE).tz_convert("UTC")
REGIONS = ["north", "it's `${env:HOME}` \\ :süd %s"]
REGION = 'the "region"; --'
ENGINES = ["memory", "duckdb", "sqlite", "postgres", "mysql", "mariadb", "spark"]


@pytest.fixture(scope="module")
def spark():
    with servers.spark_cluster() as session:
        yield session


@pytest.fixture
def placed(request, tmp_path):
    """Puts a log, and perhaps its labels, where the engine reads them; returns the options."""

    def place(engine, log, labels=None):
        if engine in ("sqlite", "postgres", "mysql", "mariadb"):
            file = f"sqlite:///{tmp_path / 'log.db'}"
            url = file if engine == "sqlite" else request.getfixturevalue(engine)
            if engine == "sqlite":
                log = log.assign(time=log["time"].map(pd.Timestamp.isoformat))
            if labels is None:
                return {"source": to_database(url, log=log), "table": "log"}
            to_database(url, log=log, labels=labels)
            return {"source": url, "table": "log", "labels_table": "labels"}
        (tmp_path / "log").mkdir()
        for part in (0, 1):
            path = tmp_path / "log" / f"{part}.parquet"
            log.iloc[part::2].to_parquet(path, index=False, coerce_timestamps="us")
        options = {"source": log if engine == "memory" else tmp_path / "log"}
        if labels is not None:
            labels.to_parquet(tmp_path / "labels.parquet", index=False, coerce_timestamps="us")
            options["labels"] = tmp_path / "labels.parquet"
        if engine == "spark":
            request.getfixturevalue("spark")
            options["engine"] = "spark"
        return options

    return place


def edgy_log():
    """Rows on, just below and just above every cut and every window edge, then a drift."""
    rng = np.random.default_rng(3)
    cuts = np.r_[RULE.binning.cuts, RULE.thresholds[0], 1 - RULE.thresholds[1]]
    on_cuts = np.r_[cuts, np.nextafter(cuts, 0), np.nextafter(cuts, 1), 0, 1].clip(0, 1)
    days = []
    for day, start in enumerate(EDGES):
        p, y = draw(rng, 700, positive=(4, 3) if day < 5 else (2, 4))
        if day == 6:
            p[: len(on_cuts)] = on_cuts
        offsets = np.r_[-1, 0, 1, rng.integers(0, 22 * 3600, 697) * 10**6]
        times = start + pd.to_timedelta(offsets.clip(0) if day == 0 else offsets, unit="us")
        days.append(pd.DataFrame({"time": times.as_unit("us"), "p": p, "y": y}))
    log = pd.concat(days, ignore_index=True)
    return log.assign(id=rng.permutation(len(log)), **{REGION: rng.choice(REGIONS, len(log))})


def by_day(log):
    day = EDGES.searchsorted(log["time"], "right")
    return [log[day == number] for number in range(1, len(EDGES))]


@pytest.mark.parametrize("engine", ENGINES)
def test_counts_and_verdicts_equal_those_in_memory(engine, placed):
    truth = edgy_log()
    labels = truth[["id", "y"]].sample(frac=0.9, random_state=0)
    disputed = labels.head(7)
    truth["y"] = truth["y"].where(truth["id"].isin(labels["id"].iloc[7:]))
    labels = pd.concat([labels, labels.tail(20), disputed.assign(y=1 - disputed["y"])])
    log = pd.concat([truth, truth.iloc[100:130]]).drop(columns="y")
    reference = set(truth["id"].iloc[1000:1040].astype(str))
    days = by_day(truth[~truth["id"].astype(str).isin(reference)])

    counted, _ = audit(
        **placed(engine, log, labels),
        exclude=lambda: reference,
        time="time",
        every="1d",
        timezone=ZONE,
        segments=[REGION],
    )

    assert [w.window.start for w in counted] == [edge.isoformat() for edge in EDGES[:-1]]
    baseline = RULE.audit(*draw(np.random.default_rng(9), 2000))
    from_rows, from_counts, statuses = cm.Monitor(baseline), cm.Monitor(baseline), []
    for window, day in zip(counted, days, strict=True):
        whole, segments = window.by_rule[RULE.rule_id], window.segments[RULE.rule_id]
        assert whole == RULE.count(day["p"], day["y"])
        assert segments == {
            (REGION, name): RULE.count(rows["p"], rows["y"]) for name, rows in day.groupby(REGION)
        }
        codes = day["y"].fillna(UNLABELLED).to_numpy(int)
        in_memory = RULE.binning.count_with_standings(RULE.checked(day["p"]), codes)
        assert np.array_equal(whole.standings, in_memory.standings)
        whole = replace(whole, standings=None)  # which only estimates need, and no verdict
        verdict = from_counts.update_counts(whole, window.window.number, segments)
        assert verdict.to_dict() == from_rows.update(day["p"], day["y"], day[[REGION]]).to_dict()
        statuses.append(str(verdict.status))
    assert (statuses[0], statuses[-1]) == ("ok", "breach")
    assert any(notice.startswith("30 rows repeat") for notice in counted[0].notices)
    assert any(notice.startswith("40 rows were used") for notice in counted[1].notices)


@pytest.mark.parametrize("engine", ["duckdb", "postgres"])
@pytest.mark.parametrize("value", [-1.1e-5, 1.000011, np.inf, np.nan, None])
def test_what_is_no_probability_is_refused(engine, value, placed):
    log = make_log()
    log["p"] = pd.array(pa.array([value, *log["p"][1:]]), pd.ArrowDtype(pa.float64()))
    options = placed(engine, log)
    for positive in (0, 1):
        with pytest.raises(cm.InputError, match=r"column 'p' is .*(missing|between 0 and 1)"):
            counts(**options, positive=positive, every="1d")


@pytest.mark.parametrize("engine", ENGINES)
def test_row_windows_break_ties_in_time_alike(engine, placed):
    log = make_log(400)
    log["time"] = log["time"].dt.floor("1D")
    log["id"] = [f"{'aB_Z'[at % 4]}-{at}" for at in range(len(log))]
    log[REGION] = np.resize([REGIONS[0], *[REGIONS[1]] * 4], len(log))
    wanted = log[log[REGION] == REGIONS[1]].sort_values(["time", "id"])
    options = placed(engine, log) | {"where": {REGION: REGIONS[1]}}
    assert counts(**options, time="time", id="id", rows=50) == expected(wanted, 50)


@pytest.mark.parametrize("engine", ENGINES)
def test_many_classes_with_rows_on_their_limits(engine, placed):
    rng, names = np.random.default_rng(4), np.array(["cat", "dog", "it's"])
    proba, y = draw_classes(rng, 900, 3, signal=1.5)
    rule = cm.calibrate(proba.round(2) / proba.round(2).sum(1, keepdims=True), names[y])
    proba = np.r_[proba.round(2) / proba.round(2).sum(1, keepdims=True), np.full((9, 3), 1 / 3)]
    log = pd.DataFrame(proba, columns=[f"proba_{name}" for name in names])
    log["y"] = pd.Series(names[np.resize(y, len(log))]).mask(log.index % 10 == 0)
    log["time"] = pd.Timestamp("2025-01-01")
    options = placed(engine, log) | {"probability": None, "complete_until": "2025-01-02"}
    assert counts(**options, rule=rule, every="1d") == [rule.count(proba, log["y"])]


def test_spark_scores_on_its_executors_and_sends_back_only_counts(spark, tmp_path):
    @dataclass
    class Scorer:
        columns, inputs = ("x",), ()

        def __call__(self, features):
            # An executor's Python workers share the process group of their daemon.
            (tmp_path / str(os.getpgrp())).touch()
            return np.c_[1 - features["x"], features["x"]]

    rows = 400_000  # several times what the driver may receive
    frame = spark.range(rows, numPartitions=4).selectExpr(
        "(id * 7919 % 100003) / 100003D AS x", "id % 2 AS y", "1735689600 + id AS time"
    )
    options = {"probability": None, "scorer": Scorer, "every": "2d"}
    at = np.arange(rows)
    log = pd.DataFrame({"p": at * 7919 % 100003 / 100003, "y": at % 2})
    assert counts(frame, **options) == expected(log, 2 * 86_400)
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpgrp())}) == 2
    with open_log(settings_for(probability="x", every="2d"), (0, 1), frame) as opened:
        assert len(opened.rows(1, 2, limit=500)) == 500
    assert not spark.catalog.listTables()


def test_spark_takes_an_mllib_vector(spark):
    from pyspark.ml.functions import array_to_vector

    log = make_log(start="2025-03-01 00:00Z")  # Spark would read a bare time in the session's zone
    frame = spark.createDataFrame(pa.table(log.assign(p=[[1 - p, p] for p in log["p"]])))
    frame = frame.withColumn("p", array_to_vector(frame["p"]))
    assert counts(frame, probability="p[1]", every="1d") == expected(log, 72)


def test_a_spark_table_is_registered_and_audited_with_its_model(spark, store):
    log = make_log(1_500).rename(columns={"p": "x"})
    model = LogisticRegression().fit(log[["x"]].iloc[:300], log["y"].iloc[:300])
    log.iloc[300:].to_parquet("log.parquet", coerce_timestamps="us")
    spark.read.parquet(os.fspath(Path.cwd() / "log.parquet")).createTempView("predictions")
    try:
        early = spark.sql("SELECT x, y FROM predictions WHERE time < '2025-03-16'")
        cm.register("on-spark", model, early, label="y")
        cm.register("local", model, log[300:][log["time"][300:] < "2025-03-16"], label="y")
        options = {"label": "y", "every": "1d", "since": "2025-03-16"}
        on_spark = cm.audit("on-spark", engine="spark", table="predictions", **options)
    finally:
        spark.catalog.dropTempView("predictions")
    local = cm.audit("local", "log.parquet", **options)
    assert len(local.windows) == 5
    pd.testing.assert_frame_equal(on_spark.to_frame(), local.to_frame())


def test_spark_reads_text_as_files_are_read(spark, tmp_path):
    log, path = make_log(), tmp_path / "log.csv"
    log.to_csv(path, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M", index=False)
    options = {"engine": "spark", "every": "1d", "time_format": "day-first"}
    assert counts(path, **options) == counts(log, every="1d")

    path.write_text("p,y\n0.2,0\nhigh,1\n")
    with pytest.raises(cm.InputError, match="column 'p', 'high' is not a number"):
        read_reference(settings_for(engine="spark"), path)


def test_spark_names_what_it_cannot_find_or_read(spark, tmp_path):
    make_log().astype({"time": "datetime64[ns]"}).to_parquet(tmp_path / "fine.parquet")
    with pytest.raises(cm.InputError, match="times in nanoseconds"):
        counts(tmp_path / "fine.parquet", engine="spark", every="1d")
    with pytest.raises(cm.InputError, match="nowhere"):
        counts(tmp_path / "nowhere", engine="spark", every="1d")
    with pytest.raises(cm.InputError, match="no_table"):
        counts(None, engine="spark", table="no_table", every="1d")


def test_spark_unpacks_an_inference_table(spark, tmp_path):
    log = make_log(72 * 4 + 6)
    log[["id", "y"]].to_parquet(tmp_path / "labels.parquet")
    requests = spark.createDataFrame(pa.table(as_requests(log)))
    options = {"labels": tmp_path / "labels.parquet", "probability": None, "every": "1d"}
    assert counts(requests, **options) == expected(log, 72)
