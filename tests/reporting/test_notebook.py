"""What results show in a notebook."""

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

import conformal_monitor as cm
from conformal_monitor.core import display
from tests.reporting.histories import HARMFUL, HOSTILE
from tests.support import draw

HOST = "<!DOCTYPE html><p id=host>The notebook's own text</p><table><tr><td>cell</table>"
OPTIONS = {"label": "y", "probability": "p", "positive": HOSTILE}


def shown(value):
    return DisplayFormatter().format(value)[0]["text/html"]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    parts = [draw(rng, 4_000), draw(rng, 4_000, **HARMFUL)]
    p, y = (np.concatenate(column) for column in zip(*parts, strict=True))
    return pd.DataFrame({"p": p, "y": np.array(["0 ok", HOSTILE])[y]})


def test_each_result_is_a_table_and_charts_in_which_names_stay_text(store, show, rows):
    made = cm.register("cards", None, rows[:2_000], **OPTIONS)
    result = cm.audit("cards", rows[2_000:], rows=500, **OPTIONS)
    replay = cm.backtest(rows, reference_rows=2_000, rows=500, **OPTIONS)
    expected = [
        (made.audit.rule, "promised a coverage of at least 90%"),
        (made.audit, f"{made.audit.rate('deferral'):.1%}"),
        (made, "Registered cards version 1"),
        (result, "Version 2 replaces version 1"),
        (cm.history("cards"), f"{result.to_frame().deferral.iloc[-1]:.1%}"),
        (replay, f"{replay.coverage[HOSTILE]:.1%}"),
    ]
    for value, text in expected:
        page = show(HOST + shown(value))
        assert text in page.text
        assert "</script><img" in page.text
        assert page.tab.locator("img, script").count() == 0
        assert page.tab.locator(".conformal-monitor table").count() == 1
        assert page.tab.locator(".conformal-monitor .chart svg").count() == 2
        assert page.tab.locator(".conformal-monitor").bounding_box()["height"] < 900
    assert "no windows to show" in shown(cm.audit("cards", rows[2_000:], rows=500, **OPTIONS))


def test_the_styles_apply_inside_the_result_and_nowhere_else(show, rows):
    def look(page, selector):
        return page.tab.locator(selector).first.evaluate(
            "e => ['padding', 'margin', 'font', 'color'].map(key => getComputedStyle(e)[key])"
        )

    alone, beside = show(HOST), show(HOST + shown(cm.calibrate(rows.p, rows.y)))
    for selector in ("body", "#host", "td"):
        assert look(alone, selector) == look(beside, selector)
    assert look(beside, ".conformal-monitor td") != look(beside, "td")


def test_without_the_reporting_package_a_rule_shows_as_text(rows, monkeypatch):
    monkeypatch.setattr(display, "_REPORTING", "conformal_monitor.left_out_of_the_runtime")
    assert list(DisplayFormatter().format(cm.calibrate(rows.p, rows.y))[0]) == ["text/plain"]
