import inspect

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.operations import option_keywords
from tests.support import draw

COLUMNS = {"label": "y", "probability": "p", "positive": 1}


def rows(n, seed=0, **world):
    return pd.DataFrame(dict(zip("py", draw(np.random.default_rng(seed), n, **world), strict=True)))


def test_the_keywords_follow_the_settings():
    assert option_keywords.MODULE.read_text() == option_keywords.source()


@pytest.mark.parametrize(
    ("verb", "offered", "absent"),
    [
        ("register", {"label", "time", "every", "alpha"}, "webhook"),
        ("audit", {"label", "time", "every", "webhook"}, "alpha"),
        ("recalibrate", {"force", "label", "every"}, "alpha"),
        ("backtest", {"reference_rows", "every", "alpha"}, "webhook"),
        ("save_model", {"input_example", "classes"}, "label"),
        ("log_model", {"registered_model_name", "prediction_log"}, "label"),
    ],
)
def test_a_signature_offers_the_options_that_its_verb_acts_on(verb, offered, absent):
    parameters = inspect.signature(getattr(cm, verb)).parameters
    assert offered <= set(parameters)
    assert absent not in parameters


def test_an_error_names_keywords_and_leaves_the_user_s_text_alone():
    with pytest.raises(cm.InputError, match="`rows=N`, or `time=COLUMN` with `every='1d'`"):
        cm.backtest(rows(100), reference_rows=50, **COLUMNS)
    with pytest.raises(cm.InputError, match=r"'--rows'.*`label`"):
        cm.backtest(rows(100), reference_rows=50, rows=10, **COLUMNS | {"label": "--rows"})


def test_an_idle_option_is_warned_of_at_the_caller_s_line_and_the_audit_runs(store):
    cm.register("m", None, rows(2_000), **COLUMNS)
    with pytest.warns(cm.ConformalMonitorWarning, match=r"`alpha` has no effect.*register") as seen:
        result = cm.audit("m", rows(500, seed=1), rows=500, alpha=0.01, **COLUMNS)
    assert (len(result.windows), seen[0].filename) == (1, __file__)


def test_python_can_do_what_the_commands_do(store, tmp_path):
    cm.register("m", None, rows(2_000), **COLUMNS)
    assert (cm.status("m").status, cm.status("m").step) == ("no_data", "audit")
    log, options = rows(2_000, seed=1, positive=(3, 4)), COLUMNS | {"rows": 500}
    result = cm.audit("m", log, promotion="manual", **options)
    assert (result.status, result.next_step) == (cm.status("m").status, cm.status("m").next_step)
    assert (cm.status("m").status, cm.status("m").step) == ("breach", "promote")
    pd.testing.assert_frame_equal(cm.history("m").to_frame(), result.to_frame())
    assert "breaks its promise" in cm.report("m", tmp_path / "page.html").read_text("utf-8")
    assert (cm.promote("m").outcome, cm.status("m").version) == ("promoted", 2)
    assert (cm.rollback("m").version, cm.status("m").version) == (1, 1)
    with pytest.raises(cm.InputError, match="`since`"):
        cm.rebaseline("m")
    assert cm.rebaseline("m", since=1).outcome == "rebaseline"
    with pytest.raises(cm.InputError, match=r"no version 9.*`to`"):
        cm.rollback("m", to=9)
