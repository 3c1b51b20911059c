"""The chance and the time of a label, on every engine."""

import os

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.inputs import UNLABELLED
from conformal_monitor.data.log import open_log
from conformal_monitor.data.reference import read_reference
from tests.data.logs import RULE, audit, make_log, settings_for
from tests.data.test_engines import ENGINES, placed, spark  # noqa: F401
from tests.support import draw_classes

DAILY = {"time": "time", "every": "1d", "id": "id"}


def sampled_log(classes):
    """A rule, a log of five days, the options that read it, and its probabilities."""
    rng, log = np.random.default_rng(0), make_log(361)
    rule, proba, options = RULE, np.c_[1 - log["p"], log["p"]], {}
    if classes > 2:
        rule = cm.calibrate(*draw_classes(rng, 100 * classes, classes))
        proba, log["y"] = draw_classes(rng, len(log), classes)
        log[[f"proba_{label}" for label in rule.classes]], options = proba, {"probability": None}
    log["chance"] = rng.choice([1, 0.5, 0.2], len(log))
    log["y"] = log["y"].where(rng.random(len(log)) < log["chance"])
    log["known"] = log["time"] + pd.to_timedelta(rng.integers(0, 60, len(log)), "h")
    return rule, log, options | DAILY, proba


@pytest.mark.parametrize(
    ("engine", "classes", "apart"),
    [
        *((engine, 2, False) for engine in ENGINES),
        *((engine, 4, True) for engine in ENGINES),
        ("duckdb", 20, False),
    ],
)
def test_engines_weigh_labels_as_numpy_does(placed, engine, classes, apart):  # noqa: F811
    rule, log, options, proba = sampled_log(classes)
    own = ["y", "chance", "known"]
    sources = (log.drop(columns=own), log[["id", *own]].dropna()) if apart else (log,)
    options |= placed(engine, *sources) | {"label_chance": "chance", "label_time": "known"}
    counted, _ = audit(rule=rule, **options)
    codes = np.array([UNLABELLED if pd.isna(y) else rule.classes.index(y) for y in log["y"]])
    assert len(counted) == 5
    for day, window in enumerate(counted):
        rows, found = slice(72 * day, 72 * day + 72), window.by_rule[rule.rule_id]
        chances = log["chance"].to_numpy()[rows]
        expected = rule.binning.count_with_standings(proba[rows], codes[rows], chances)
        assert found == expected
        assert np.allclose(found.weights.cells, expected.weights.cells)
        assert found.weights.heaviest == 5
        assert np.array_equal(found.standings, expected.standings)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("engine", ["memory", "sqlite"])
def test_the_latest_label_of_an_id_counts(placed, engine, apart):  # noqa: F811
    log = make_log(73).assign(known=lambda rows: rows["time"])
    wrong = log[:30].assign(y=1 - log["y"], known=log["time"] - pd.Timedelta("1h"))
    both = pd.concat([wrong[:15], log, wrong[15:]], ignore_index=True)
    sources = (log.drop(columns=["y", "known"]), both[["id", "y", "known"]]) if apart else (both,)
    (window,), _ = audit(label_time="known", **DAILY, **placed(engine, *sources))
    assert window.by_rule[RULE.rule_id] == RULE.count(log["p"][:72], log["y"][:72])


@pytest.mark.parametrize(("chance", "said"), [(0, "0"), (1.5, "1.5"), (None, "missing")])
def test_a_labelled_row_needs_a_chance(chance, said):
    log = make_log(73).assign(chance=0.5)
    log.loc[9, "chance"] = chance
    with pytest.raises(cm.InputError, match=f"'chance' is {said} in a labelled row of window 1"):
        audit(log, label_chance="chance", **DAILY)
    with pytest.raises(cm.InputError, match=f"'chance' is {said} in a labelled row"):
        read_reference(settings_for(label_chance="chance"), log)
    log.loc[9, "y"] = None
    assert audit(log, label_chance="chance", **DAILY)[0][0].by_rule[RULE.rule_id].labelled == 71


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("engine", ENGINES)
def test_engines_count_labels_by_their_lag(placed, engine, apart):  # noqa: F811
    rule, log, options, _ = sampled_log(2)
    own = ["y", "known"]
    sources = (log.drop(columns=own), log[["id", *own]].dropna()) if apart else (log,)
    counted, _ = audit(label_time="known", **options, **placed(engine, *sources))
    first = log[:72].dropna()
    lags = (first["known"].dt.floor("D") - first["time"].dt.floor("D")).dt.days
    found = {lag: labels[0].sum() for lag, labels in counted[0].lags[rule.rule_id].items()}
    assert found == lags[lags > 0].value_counts().to_dict()


def test_a_reference_of_early_labels_is_called_unfair():
    log = make_log(2_000)
    early, random = log["p"] < 0.5, log.index % 2 == 0
    for known, is_unfair in ((early | (log.index % 5 == 0), True), (random, False)):
        rows = read_reference(settings_for(), log.assign(y=log["y"].where(known)))
        assert any("no fair sample" in notice for notice in rows.notices) == is_unfair


@pytest.mark.parametrize("apart", [False, True], ids=["filled in", "in another file"])
def test_late_labels_are_found_without_reading_the_files_of_final_windows(tmp_path, apart):
    log, folder = make_log(72 * 30 + 1), tmp_path / "log"
    early = log.assign(y=log["y"].where(log.index < 72 * 25))
    options = DAILY | ({"labels": tmp_path / "labels.csv"} if apart else {})
    folder.mkdir()

    def write(rows, days, moment):
        rows[["id", "y"]].to_csv(tmp_path / "labels.csv", index=False)
        for day in days:
            own = rows[72 * day : 72 * day + 72]
            own.drop(columns=["y"] * apart).to_csv(folder / f"{day}.csv", index=False)
            os.utime(folder / f"{day}.csv", (moment + day, moment + day))

    write(early, range(31), 1.8e9)
    counted, position = audit(folder, **options)
    write(log, () if apart else range(25, 30), 1.81e9)
    for day in range(20):  # unreadable, with the same size and time
        path = folder / f"{day}.csv"
        path.write_bytes(b"\1" * path.stat().st_size)
        os.utime(path, (1.8e9 + day, 1.8e9 + day))
    with open_log(settings_for(**options), RULE.classes, folder, position=position) as opened:
        changed = opened.changed([(each.window, each.digest) for each in counted[22:]], False)
        assert [each.labelled for each in opened.count(changed, RULE, {}.get)] == [72] * 5
        assert opened.closed_windows() == []
