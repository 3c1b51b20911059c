"""Labels that come late, twice, in conflict, for some outcomes only, or never."""

import json

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.reference import read_reference
from tests.data.logs import RULE, audit, counts, expected, make_log, settings_for, to_database

LOG = make_log()
UNLABELLED = LOG.drop(columns="y")


def test_a_missing_label_is_no_class(tmp_path):
    written = [1, None, 0, np.nan, "NA", " ", "null", "1.0"]
    log = pd.DataFrame({"p": [0.9, 0.5, 0.1, 0.5, 0.5, 0.5, 0.5, 0.8], "y": written})
    log.to_csv(tmp_path / "log.csv", index=False)
    for source in (log, tmp_path / "log.csv"):
        assert counts(source, rows=8) == [RULE.count(log["p"], [1, None, 0, *[None] * 4, 1])]
        rows = read_reference(settings_for(), source, (0, 1))
        assert rows.labels.tolist() == [1, 0, 1]
        assert "5 of 8 rows have no label" in " ".join(rows.notices)


def test_labels_that_come_tomorrow_shuffled_and_repeated(tmp_path):
    options = {"labels": tmp_path, "every": "1d", "label_delay": "1d"}
    assert [c.labelled for c in counts(UNLABELLED, **options)] == [0, 0, 0]

    LOG[["id", "y"]][:80].to_csv(tmp_path / "monday.csv", index=False)
    first, position = audit(UNLABELLED[:150], **options)
    later = LOG[["id", "y"]][70:].sample(frac=1, random_state=0).astype({"id": float})
    later.rename(columns=str.upper).to_json(
        tmp_path / "tuesday.jsonl", orient="records", lines=True
    )
    rest, _ = audit(UNLABELLED, position, **options)
    assert [w.by_rule[RULE.rule_id] for w in first + rest] == expected(LOG, 72)[:3]
    assert len(first) == 1
    assert not any(window.notices for window in first + rest)


def test_a_label_may_be_in_either_source_or_in_a_repeat_of_the_row(tmp_path):
    log = pd.DataFrame({"id": list("abcdde"), "p": 0.5, "y": [1, None, 0, None, 1, None]})
    (tmp_path / "labels.csv").write_text("id,y\nb,0\nc,1\nz,1\n")
    (window,), _ = audit(log, labels=tmp_path, rows=5)
    assert window.by_rule[RULE.rule_id] == RULE.count([0.5] * 5, [1, 0, None, 1, None])
    assert window.notices == (
        "1 rows repeat an earlier id, and each id was counted once.",
        "1 ids have labels that conflict, and count as unlabelled.",
    )


def test_rows_without_an_id_each_count():
    log = LOG.assign(id=LOG["id"].mask(LOG.index % 3 == 0))
    assert counts(log, id="id", rows=100) == expected(LOG, 100)


def test_a_log_in_files_with_labels_in_a_database_and_the_reverse(database, tmp_path):
    to_database(database, log=UNLABELLED, outcomes=LOG[["id", "y"]])
    LOG[["id", "y"]].to_csv(tmp_path / "labels.csv")
    days = expected(LOG, 72)
    assert counts(UNLABELLED, labels=database, labels_table="outcomes", every="1d") == days
    assert counts(database, table="log", labels=tmp_path / "labels.csv", every="1d") == days


def test_labels_for_deferred_cases_only_are_called_biased():
    log, rng = make_log(2_000), np.random.default_rng(0)
    deferred = RULE.predict(log["p"])["outcome"] != "singleton"
    reviewed = log.assign(y=log["y"].where(deferred | (rng.random(len(log)) < 0.1)))
    (window,), _ = audit(reviewed, rows=2_000)
    assert window.biased
    assert "biased" in window.notices[0]


def test_bias_in_tiny_windows_adds_up_from_run_to_run():
    log = make_log(600)
    reviewed = log.assign(y=log["y"].where(RULE.predict(log["p"])["outcome"] != "singleton"))
    at_once = audit(reviewed, rows=10)[0]
    early, position = audit(reviewed[:300], rows=10)
    in_turn = early + audit(reviewed, position, rows=10)[0]
    assert [window.notices for window in in_turn] == [window.notices for window in at_once]
    assert all(w.biased for w in at_once[30:] if w.by_rule[RULE.rule_id].labelled)


@pytest.mark.parametrize("rows", [20, 600])
def test_random_labels_are_not_biased_though_their_share_and_the_scores_change(rows):
    log, rng = make_log(300 * 20), np.random.default_rng(0)
    later = log.index // rows % 2 == 1
    log["y"] = log["y"].where(rng.random(len(log)) < np.where(later, 0.8, 0.1))
    log["p"] = log["p"].mask(later, log["p"] ** 0.5)
    assert not any(window.biased for window in audit(log, rows=rows)[0])


def test_ids_that_never_match_are_named_as_a_cause(tmp_path):
    LOG.assign(id=LOG["id"] + 10**7)[["id", "y"]].to_csv(tmp_path / "labels.csv")
    with pytest.raises(cm.InputError, match=r"no labelled rows.*ids are those of"):
        read_reference(settings_for(labels=tmp_path), UNLABELLED)
    with pytest.warns(ConformalMonitorWarning, match="like '11000000', the log's like '1000000'"):
        counts(UNLABELLED, labels=tmp_path, every="1d")


@pytest.mark.filterwarnings("error")
def test_calibration_rows_are_recognised_without_ids():
    log = make_log(3_000)
    with pytest.warns(ConformalMonitorWarning, match="rows that the model was calibrated on"):
        counts(log, rule=cm.calibrate(log["p"][:1_000:2], log["y"][:1_000:2]), rows=500)
    for digits in (1, 2, 3, 4, 16):
        rounded = log.round({"p": digits})
        rule = cm.calibrate(rounded["p"][:1_000], rounded["y"][:1_000])
        assert len(counts(rounded[1_000:], rule=rule, rows=500)) == 4


def test_rows_used_at_registration_are_never_a_window(store, cli):
    log = make_log(1_500)
    log[:1_000].to_csv("reference.csv", index=False)
    log.assign(y=log["y"].mask(log.index % 5 == 0)).to_csv("log.csv", index=False)
    columns = ["--label", "y", "--probability", "p", "--id", "id"]
    assert cli("register", "m", "--data", "reference.csv", *columns).code == 0
    done = cli("audit", "m", "--data", "log.csv", *columns, "--rows", 250, "--json")
    windows = [json.loads(line) for line in done.out.splitlines()]
    assert [(w["rows"], w["labelled"]) for w in windows] == [(250, 200)] * 2
    assert "1,000 rows were used at registration" in done.err


def test_labels_are_joined_by_the_id_of_registration(store):
    columns = {"label": "y", "probability": "p"}
    named = {"id": "call_id"}
    cm.register("m", None, make_log(1_000, seed=2).rename(columns=named), id="call_id", **columns)
    log = make_log().rename(columns=named)
    log[["call_id", "y"]].to_csv("labels.csv", index=False)
    result = cm.audit("m", log.drop(columns="y"), labels="labels.csv", rows=300, **columns)
    assert result.to_frame().labelled.tolist() == [300]
