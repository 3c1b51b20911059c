"""A label that is no class is counted and left out, unless it is plainly a mistake."""

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.data.log import open_log
from tests.data.logs import RULE, audit, expected, make_log, settings_for, to_database
from tests.support import draw_classes

ANIMALS = ["cat", "dog", "horse"]


def classified(classes, rows=600):
    """A rule, and a log of rows like those that it was calibrated on."""
    rng = np.random.default_rng(0)
    proba, y = draw_classes(rng, 60 * len(classes) + 600, len(classes))
    rule = cm.calibrate(proba, np.take(classes, y), classes=classes)
    proba, y = draw_classes(rng, rows, len(classes))
    log = pd.DataFrame(proba, columns=classes).add_prefix("proba_")
    return rule, log.assign(y=np.take(classes, y).astype(object))


def windows_of(log, rule, rows=200, **options):
    return audit(log, rule=rule, probability=None, rows=rows, **options)[0]


def with_strangers():
    log = make_log().astype({"y": str})
    log.loc[[3, 4, 150], "y"] = ["disputed", "disputed", "7"]
    log.loc[5, "y"] = None
    return log


def assert_strangers_are_apart(counted):
    log = make_log().astype({"y": object})
    log.loc[5, "y"] = None
    parts = [log[:100].drop([3, 4]), log[100:200].drop(150), log[200:]]
    assert [w.unknown_labels for w in counted] == [{"disputed": 2}, {"7": 1}, {}]
    assert [w.by_rule[RULE.rule_id] for w in counted] == [expected(p, len(p))[0] for p in parts]


@pytest.mark.parametrize("options", [{}, {"id": "id"}], ids=["plain", "by id"])
def test_unknown_labels_are_counted_apart_from_known_and_missing_ones(options, database):
    assert_strangers_are_apart(audit(with_strangers(), rows=100, **options)[0])
    url = to_database(database, log=with_strangers())
    assert_strangers_are_apart(audit(url, table="log", rows=100, time="time", **options)[0])


def test_unknown_labels_may_come_from_a_second_source(tmp_path):
    log = with_strangers()
    log[["id", "y"]].to_csv(tmp_path / "labels.csv", index=False)
    labels = str(tmp_path / "labels.csv")
    assert_strangers_are_apart(audit(log.drop(columns="y"), labels=labels, rows=100)[0])


@pytest.mark.parametrize("n_classes", [3, 20])
def test_with_many_classes_too(n_classes):
    rule, log = classified([f"kind_{n}" for n in range(n_classes)])
    log.loc[:9, "y"] = "kind_99"
    first = windows_of(log, rule)[0]
    assert (first.unknown_labels, first.notices) == ({"kind_99": 10}, ())
    assert first.by_rule[rule.rule_id] == rule.count(log.iloc[10:200, :-1], log.y[10:200])


def test_their_rows_are_never_sampled_and_their_windows_do_not_look_changed():
    settings = settings_for(rows=100, id="id")
    counted, _ = audit(with_strangers(), rows=100, id="id")
    with open_log(settings, RULE.classes, with_strangers()) as log:
        assert log.changed([(counted[1].window, counted[1].digest)], full=True) == []
        assert len(log.rows(1, 3)) == 296


def test_only_the_most_frequent_are_named():
    log = make_log().astype({"y": str})
    log.loc[:49, "y"] = [f"{n} {'x' * 500}" for n in range(40)] + ["often"] * 10
    unknown = audit(log, rows=300)[0][0].unknown_labels
    assert (len(unknown), sum(unknown.values()), unknown["often"]) == (21, 50, 10)
    assert max(map(len, unknown)) == 60


def test_a_rare_misspelling_gets_a_notice():
    rule, log = classified(ANIMALS)
    log.loc[7, "y"] = "hrose"
    (notice,) = windows_of(log, rule)[0].notices
    assert "'hrose'" in notice
    assert "'horse'" in notice


def test_a_new_class_may_fill_a_window_or_come_as_another_goes():
    rule, log = classified(ANIMALS)
    log.loc[200:399, "y"] = "zebra"
    log.loc[400:, "y"] = log.y[400:].replace("dog", "zebra")
    counted = windows_of(log, rule)
    assert counted[1].unknown_labels == {"zebra": 200}
    assert counted[2].by_rule[rule.rule_id].labelled == (log.y[400:] != "zebra").sum()


@pytest.mark.parametrize(
    ("classes", "recoding", "sign"),
    [
        ([0, 1], {0: "no", 1: "yes"}, "no row has a known label"),
        ([0, 1], {0: -1}, "no row is labelled 0"),
        ([0, 1], {0: 1, 1: 2}, "no row is labelled 0"),
        ([0, 1, 2, 3], {0: 1, 1: 2, 2: 3, 3: 4}, "do not fit the model's scores"),
        (ANIMALS, {"horse": "horses"}, "no row is labelled 'horse'"),
        (["ham", "not spam", "spam"], {"not spam": "not_spam"}, "no row is labelled 'not spam'"),
    ],
)
def test_recoded_labels_stop_the_audit(classes, recoding, sign):
    rule, log = classified(classes)
    log.loc[400:, "y"] = [recoding.get(label, label) for label in log.y[400:]]
    with pytest.raises(cm.InputError, match=f"Unknown label .* In window 3, .*{sign}"):
        windows_of(log, rule)


def test_labels_counted_from_one_stop_the_audit_even_if_the_second_class_is_rare():
    with pytest.raises(cm.InputError, match="Unknown label '2'"):
        audit(make_log().assign(y=lambda log: log.y + 1), rows=300)


def test_a_first_audit_without_a_known_label_stops():
    with pytest.raises(cm.InputError, match="No row has a known label"):
        audit(make_log(10).assign(y="pending"), rows=5)
