import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.reader import read_history
from tests.ledger.scenario import (
    FLAGS,
    HARMFUL,
    HARMLESS,
    NAME,
    OPTIONS,
    ROWS,
    aliases,
    events,
    metric,
    versions,
)


def dump(folder):
    with closing(sqlite3.connect(folder / "mlflow.db")) as store:
        return list(store.iterdump())


def test_windows_get_the_monitor_s_verdicts_and_their_envelopes_in_mlflow(model):
    model.live(3)
    model.append(model.rows(ROWS - 1))
    printed = model.audit()
    audit = cm.load_model(f"models:/{NAME}@champion").audit
    monitor, log = cm.Monitor(audit), pd.read_csv(model.log, float_precision="round_trip")
    verdicts = [monitor.update(log.p[at:][:ROWS], log.y[at:][:ROWS]) for at in (0, ROWS, 2 * ROWS)]
    assert [(w["window"], w["rows"], w["version"], w["status"]) for w in printed] == [
        (number, ROWS, 1, "ok") for number in (1, 2, 3)
    ]
    assert [w["coverage"]["1"] for w in printed] == [v.coverage[1] for v in verdicts]
    envelope = audit.envelope("deferral", ROWS)
    for name, expected in {
        "deferral": [v.table.rate("deferral") for v in verdicts],
        "deferral/low": [envelope.low / ROWS] * 3,
        "deferral/high": [envelope.high / ROWS] * 3,
        "evidence/drift": [v.drift_evidence for v in verdicts],
    }.items():
        assert [point[:2] for point in metric(name)] == list(enumerate(expected, 1))


def test_a_second_run_on_the_same_data_writes_nothing(model, tmp_path):
    model.live(2)
    model.live(5, **HARMFUL)
    assert len(model.audit()) == 7
    before = dump(tmp_path)
    assert model.audit() == []
    assert dump(tmp_path) == before


def test_a_breach_is_mended_within_one_call(model):
    model.live(3)
    model.live(12, **HARMFUL)
    windows = model.audit()
    (breach,), (promoted,) = events("breach"), events("promoted")
    assert [w["status"] for w in windows[:3]] == ["ok"] * 3
    assert breach.details["onset"] == promoted.details["first_window"] == 4
    assert (aliases(), versions()) == ({"champion": 2}, [1, 2])
    later = windows[promoted.window :]
    assert {(w["version"], w["status"]) for w in later} == {(2, "ok")}
    assert np.mean([w["coverage"]["1"] for w in later]) > 0.9
    assert promoted.details["before"]["coverage:1"] < 0.8 < promoted.details["after"]["coverage:1"]


def test_fail_on_gives_exit_code_three_while_the_status_stands(model):
    model.live(3, **HARMLESS)
    assert model.run("audit", "--fail-on", "breach").code == 0
    assert model.run("audit", "--fail-on", "drift").code == 3
    model.live(4, **HARMFUL)
    assert model.run("audit", "--fail-on", "breach").code == 3


def test_rows_are_judged_by_the_rule_that_served_them(model):
    old = cm.load_model(f"models:/{NAME}/1").audit.rule
    model.register(**HARMFUL)
    new = cm.load_model(f"models:/{NAME}/2").audit.rule
    for _ in range(3):
        model.append(model.rows(300).assign(rule_id=old.rule_id))
        model.append(model.rows(100, **HARMFUL).assign(rule_id=new.rule_id))
    outcome = model.run("audit")
    parts = [
        [(part.version, part.verdict.counts.rows, part.verdict.status) for part in window.parts]
        for window in read_history(NAME).windows
    ]
    assert parts == [[(1, 300, "ok"), (2, 100, "ok")]] * 3
    assert len(events("stale_rule")) == 1
    assert "Reload" in outcome.err


def test_audit_and_status_agree_while_servers_breach_under_a_retired_version(model):
    old = cm.load_model(f"models:/{NAME}/1").audit.rule
    model.append(model.rows(6 * ROWS, **HARMFUL).assign(rule_id=old.rule_id))
    for _ in range(2):
        outcome = model.run("audit", "--fail-on", "breach")
        assert "The status is breach. It is that of version 1" in " ".join(outcome.out.split())
        assert (outcome.code, cm.status(NAME).status) == (3, "breach")
    model.append(model.rows(ROWS, **HARMFUL).assign(rule_id=None))
    assert model.run("audit").out.endswith("The status is ok.\n")


def test_changed_rows_are_reported_once_and_not_counted_again(model):
    model.live(3)
    model.audit()
    log = pd.read_csv(model.log, dtype=str)
    log.loc[ROWS + 5, "p"] = str(1 - float(log.p[ROWS + 5]))
    log.to_csv(model.log, index=False)
    before = metric("coverage")
    assert "window 2 changed" in model.run("audit").err
    assert "changed" not in model.run("audit").err
    assert "window 2 changed" in model.run("audit", "--full-check").err
    assert (len(events("changed_rows")), metric("coverage")) == (1, before)


def test_python_audits_a_frame(model):
    result = cm.audit(NAME, model.rows(2 * ROWS), **OPTIONS)
    assert result.status == "ok"
    assert result.to_frame()["rows"].to_dict() == {1: ROWS, 2: ROWS}
    assert cm.recalibrate(NAME, model.rows(0), **OPTIONS).outcome == "not_needed"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.assign(p=1 - rows.p), "--positive"),
        (lambda rows: rows.assign(p=rows.p + 1), "between 0 and 1"),
        (lambda rows: rows.assign(y=rows.y + 1), "nknown label"),
        (lambda rows: rows.rename(columns={"y": "truth"}), "'y'"),
    ],
)
def test_a_bad_log_is_refused_and_can_be_audited_once_mended(model, spoil, message):
    rows = model.rows(ROWS)
    model.append(spoil(rows))
    refused = model.run("audit")
    assert (refused.code, refused.out) == (2, "")
    assert message in refused.err
    rows.to_csv(model.log, index=False)
    assert [w["window"] for w in model.audit()] == [1]


@pytest.mark.parametrize(
    "flags",
    [("--budgets", "deferral:7=0.4"), ("--costs", "wrong:7=1", "--costs", "deferral=0.1")],
)
def test_an_option_that_names_an_unknown_class_is_refused_before_any_window(model, flags):
    model.append(model.rows(5))
    refused = model.run("audit", *flags)
    assert refused.code == 2
    assert "7" in refused.err


def test_a_changed_window_definition_is_refused(model):
    model.live(2)
    model.audit()
    refused = model.run("audit", "--rows", 100)
    assert refused.code == 2
    assert str(ROWS) in refused.err


def test_an_unknown_model_is_named(store, cli):
    refused = cli("audit", "nobody", "--data", "log.csv", *FLAGS)
    assert refused.code == 2
    assert "no model 'nobody'" in refused.err


@pytest.mark.parametrize(
    ("uri", "message"),
    [("file:./mlruns", "file store"), ("sqlite:///a-file/mlflow.db", "Cannot make")],
)
def test_a_store_that_cannot_hold_a_ledger_is_refused(uri, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    (tmp_path / "a-file").touch()
    refused = cli("status")
    assert refused.code == 2
    assert message in refused.err


def test_a_printed_result_says_each_thing_once(model):
    model.append(model.rows(ROWS // 2))
    printed = repr(cm.audit(NAME, model.log, **OPTIONS))
    assert printed.startswith("No new closed window; the status is no_data")
    assert "awaits its first labelled window" in printed
    model.live(2, **HARMFUL)
    printed = repr(cm.audit(NAME, model.log, recalibration_rows=10 * ROWS, **OPTIONS))
    assert printed.count("Recalibration waits") == 1
