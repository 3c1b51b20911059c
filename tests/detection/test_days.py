"""The whole product on a real log whose days were put in random order, so that nothing drifts."""

import json

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from benchmarks.detection.days import ShuffledDays

OPTIONS = {"label": "y", "probability": "p", "positive": 1, "time": "day"}


def hotel(folder, run, fall=0):
    stream = ShuffledDays("hotel", folder, run, fall)
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(stream.day, "D")
    rows = pd.DataFrame({"p": stream.p, "y": stream.y, "day": day})
    return rows[: stream.start], rows[stream.start :]


@pytest.mark.filterwarnings("ignore:Windows 1 to 28|The reference")
def test_a_backtest_alerts_by_rows_and_not_by_default(real_data):
    reference, log = hotel(real_data, 1)
    options = OPTIONS | {"every": "1d", "reference_rows": len(reference), "recalibrate": "never"}
    for unit, quiet in (("auto", True), ("row", False)):
        result = cm.backtest(pd.concat([reference, log]), **options, unit=unit)
        assert (result.to_frame()["status"] == "ok").all() == quiet


def test_register_audit_and_status_say_what_days_are_worth_and_find_harm(real_data, store, cli):
    reference, log = hotel(real_data, 2, fall=2)
    with pytest.warns(cm.ConformalMonitorWarning, match="More days would help more"):
        made = cm.register("hotel", None, reference, **OPTIONS)
    assert "independent ones" in repr(made)
    statuses = cm.audit("hotel", log, **OPTIONS, every="1d", recalibrate="never").to_frame().status
    assert 20 <= np.argmax(statuses != "ok") < 26
    assert statuses.iloc[-1] == "breach"
    assert "varies between them by up to" in dict(cm.status("hotel").facts)["Unit"]
    printed = json.loads(cli("status", "hotel", "--json").out)
    assert (printed["unit"]["name"], printed["unit"]["learning"]) == ("window", False)
