import runpy
import sys

import pandas as pd

import conformal_monitor as cm
from conformal_monitor.tracking.ledger.reader import read_history
from tests.support import ROOT


def test_the_example_trains_registers_audits_and_recalibrates(
    store, real_data, monkeypatch, capsys
):
    data = real_data / "elec2.csv.gz"
    monkeypatch.setattr(sys, "argv", ["electricity", "--data", str(data), "--weeks", "22"])
    runpy.run_path(str(ROOT / "examples" / "electricity.py"), run_name="__main__")
    last = read_history("electricity").windows[19:21]
    assert [(window.version, window.verdict.status) for window in last] == [
        (1, "breach"),
        (2, "ok"),
    ]
    assert "Version 2 replaces version 1" in capsys.readouterr().out


def test_the_loop_holds_both_classes_where_the_frozen_rule_fails(store, real_data):
    rows = pd.read_csv(real_data / "elec2_scored.csv.gz")
    options = {"label": "y", "probability": "p1", "positive": 1, "seed": 7}
    frozen = cm.register("prices", None, rows[:2_016], **options).audit.rule
    assert frozen.audit(rows.p1[2_016:], rows.y[2_016:]).rate("coverage", 1) < 0.6
    result = cm.audit("prices", rows[2_016:], rows=336, **options)
    first, *later = (window.verdict.table for window in result.windows)
    table = sum(later, first)
    assert min(table.rate("coverage", label) for label in (0, 1)) >= 0.89
    assert table.rate("deferral") < 0.6
    assert sum(event.kind == "promoted" for event in result.events) <= 25
