"""Probabilities, classes and columns as they come in practice."""

import io
import json
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.cli.app import main
from conformal_monitor.data.log import open_log
from conformal_monitor.data.query import sampling
from conformal_monitor.data.reference import read_reference
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for, to_database
from tests.support import draw, draw_classes


def as_log(proba, y, classes=None):
    return pd.DataFrame(proba, columns=classes).add_prefix("proba_").assign(y=y)


@pytest.mark.parametrize(("n_classes", "decimals"), [(3, 2), (16, 2), (100, 2), (100, 3)])
def test_rounded_probabilities_are_counted_as_they_are(n_classes, decimals):
    proba, y = draw_classes(np.random.default_rng(0), 50 * n_classes, n_classes, signal=6)
    proba = proba.round(decimals)
    rule = cm.calibrate(proba, y)
    found = counts(as_log(proba, y), rule, probability=None, rows=len(y))
    assert found == [rule.count(proba, y)]


@pytest.mark.parametrize("n_classes", [3, 100])
def test_a_sum_that_rounding_cannot_explain_is_refused(n_classes):
    proba, y = draw_classes(np.random.default_rng(0), 50 * n_classes, n_classes)
    with pytest.raises(cm.InputError, match="sum to 1"):
        cm.calibrate(0.85 * proba, y)


@pytest.mark.parametrize("n_classes", [2, 3, 20])
def test_a_probability_just_outside_its_range_counts_as_the_end(n_classes, database):
    proba, y = draw_classes(np.random.default_rng(0), 60 * n_classes, n_classes)
    # So many certain and wrong rows put the thresholds at the very ends.
    proba[::3] = np.eye(n_classes)[(y[::3] + 1) % n_classes]
    rule = cm.calibrate(proba, y)
    over = np.where(proba == 1, 1.0000001, np.where(proba == 0, -1e-7, proba))
    log = as_log(over, y).assign(id=range(len(y)))
    options, want = {"probability": None, "rows": len(y)}, [rule.count(proba, y)]
    assert [rule.count(over, y)] == want
    assert counts(log, rule, **options) == want
    assert counts(to_database(database, log=log), rule, table="log", id="id", **options) == want


def test_one_probability_column_may_overshoot_too():
    log = make_log()
    log.loc[:1, "p"] = [1.0000001, -1e-9]
    assert counts(log, rows=300) == expected(log.assign(p=log.p.clip(0, 1)), 300)
    with pytest.raises(cm.InputError, match="between 0 and 1"):
        counts(log.assign(p=1.001), rows=300)


@pytest.mark.parametrize("form", ["frame", "parquet", "csv", "jsonl", "sqlite"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_one_column_may_hold_the_list_of_probabilities(form, n_classes, tmp_path):
    proba, y = draw_classes(np.random.default_rng(0), 300, n_classes)
    rule, options = cm.calibrate(proba, y), {}
    log = source = pd.DataFrame({"p": proba.tolist(), "y": y})
    if form == "sqlite":
        url, options = f"sqlite:///{tmp_path / 'log.db'}", {"table": "log"}
        source = to_database(url, log=log.assign(p=log.p.map(str)))
    elif form == "jsonl":
        source = tmp_path / "log.jsonl"
        source.write_text("".join(f"{json.dumps(row)}\n" for row in log.to_dict("records")))
    elif form != "frame":
        getattr(log, f"to_{form}")(source := tmp_path / f"log.{form}")
    assert counts(source, rule, rows=300, **options) == [rule.count(proba, y)]


def test_a_list_follows_positive_and_must_have_every_class():
    log = make_log()
    lists = log.assign(p=[[p, 1 - p] for p in log.p])
    assert counts(lists, rows=300, positive="0") == expected(log, 300)
    with pytest.raises(cm.InputError, match="lists of 3 probabilities, but there are 2 classes"):
        counts(log.assign(p=[[0.2, 0.3, 0.5]] * 300), rows=300)


@pytest.mark.parametrize(
    ("form", "freq"),
    [("frame", "D"), ("index", "M"), ("category", "h"), ("parquet", "M"), ("feather", "D")],
)
def test_a_period_is_the_time_at_which_it_starts(freq, form, tmp_path):
    periods = pd.period_range("2025-03-01", periods=3, freq=freq).repeat(100)
    log = source = make_log().assign(time=periods)
    if form == "index":
        source = log.set_index("time")
    elif form == "category":
        source = log.astype({"time": "category"})
    elif form != "frame":
        source = tmp_path / f"log.{form}"
        getattr(log, f"to_{form}")(source)
    every = {"D": "1d", "h": "1h", "M": "1mo"}[freq]
    assert counts(source, every=every) == expected(log, 100)[:2]


def awkward_columns(p):
    n, few = len(p), (4 * p).astype(int)
    return {
        "binned": pd.cut(p, [0, 0.25, 0.5, 1]),
        "interval": pd.arrays.IntervalArray.from_arrays(few, few + 1),
        "sparse": pd.arrays.SparseArray(p.round(), fill_value=0),
        "huge": pd.Series([10**30 + int(k) for k in few], dtype=object),
        "unsigned": few.astype(np.uint64) + np.uint64(2**63),
        "half": p.astype(np.float16),
        "complex": few + 1j,
        "decimal": [Decimal(int(k)) / 8 for k in few],
        "period": pd.PeriodIndex.from_ordinals(few, freq="M"),
        "periods": pd.PeriodIndex.from_ordinals(few, freq="M").astype("category"),
        "duration": pd.to_timedelta(few, unit="h"),
        "list": [[k] * k for k in few],
        "array": list(np.column_stack([few, few])),
        "mapping": [{"k": k} if k else {} for k in few],
        "set": [{int(k)} for k in few],
        "uuid": [uuid.UUID(int=int(k)) for k in few],
        "bytes": [bytes([200 + k]) for k in few],
        "nothing": [None] * n,
    }


def test_any_pandas_column_may_lie_beside_the_scores(store):
    def rows(seed, **shift):
        p, y = draw(np.random.default_rng(seed), 1_000, **shift)
        return pd.DataFrame({"p": p, "y": y, **awkward_columns(p)})

    columns = {"label": "y", "probability": "p"}
    cm.register("m", None, rows(0), **columns)
    result = cm.audit("m", rows(1, positive=(2, 7)), rows=500, **columns)
    assert result.status == "breach"
    assert "binned" in str([event.message for event in result.events])


@pytest.mark.parametrize("name", ["binned", "interval", "sparse", "huge", "unsigned", "uuid"])
def test_any_pandas_column_may_be_a_segment(name):
    log = make_log()
    log["part"] = awkward_columns(log.p.to_numpy())[name]
    (window,), _ = audit(log, rows=300, segments="part")
    found = {value: c.rows for (_, value), c in window.segments[RULE.rule_id].items()}
    assert sorted(found.values()) == sorted(log.part.astype(str).value_counts())
    assert name != "binned" or "(0.25, 0.5]" in found


def test_sparse_scores_and_huge_ids_are_read():
    log = make_log()
    odd = log.assign(p=pd.arrays.SparseArray(log.p), id=[10**30 + n for n in range(300)])
    assert counts(odd, rows=100, id="id") == expected(log, 100)


def test_a_sample_of_very_many_rows_is_even_and_repeatable(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS_TO_SORT", 0)
    frame = make_log(40_000, step="1s").assign(p=np.linspace(0, 1, 40_000))
    with open_log(settings_for(rows=10_000), RULE.classes, frame) as log:
        first, again, other = (log.rows(1, 4, 4_000, seed).proba[:, 1] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert len(first) == 4_000
    assert (np.diff(first) > 0).all()
    assert np.abs(first - np.linspace(0, 1, 4_000)).max() < 0.03
    assert 300 < len(np.intersect1d(first, other)) < 500


def classes_in(labels, tmp_path, **options):
    pd.DataFrame({"y": labels * 3, "x": 1}).to_csv(tmp_path / "rows.csv", index=False)
    settings = settings_for(probability=None, **options)
    return read_reference(settings, tmp_path / "rows.csv").classes


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["1.1", "1.10", "1.2"], ("1.1", "1.10", "1.2")),
        (["1", "1.0", "0"], (0, 1)),
        (["0.5", "1.5"], (0.5, 1.5)),
        (["+", "-", ""], ("+", "-")),
        (["yes", "no", "-", "NA"], ("no", "yes")),
        (["EU", "NA", ""], ("EU", "NA")),
        (["A", "a"], ("A", "a")),
    ],
)
def test_classes_are_told_from_spellings_and_gaps(labels, classes, tmp_path):
    assert classes_in(labels, tmp_path) == classes


def test_an_option_may_name_a_class_that_looks_missing(tmp_path):
    assert classes_in(["ok", "?", "NA"], tmp_path, positive="?") == ("?", "ok")


@pytest.mark.parametrize("labels", [["fraud", "NA"], ["1", "-"], ["Yes", "yes"]])
def test_a_gap_or_a_spelling_does_not_stand_in_for_an_absent_class(labels, tmp_path):
    with pytest.raises(cm.InputError, match="at least two classes"):
        classes_in(labels, tmp_path)


def test_a_console_that_lacks_a_letter_shows_its_escape(store, monkeypatch):
    log = make_log(1_000)
    log.assign(y=log.y.map({0: "low", 1: "\u9ad8"})).to_csv("rows.csv", index=False)
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    with pytest.raises(SystemExit) as stopped:
        main(["register", "m", "--data", "rows.csv", "--label", "y", "--probability", "p"])
    assert stopped.value.code == 0
    assert rb"\u9ad8" in console.buffer.getvalue()
