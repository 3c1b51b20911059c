"""Logs to read, and what counting them must give."""

import json

import numpy as np
import pandas as pd
import sqlalchemy as sa

import conformal_monitor as cm
from conformal_monitor.data.log import open_log
from conformal_monitor.settings.combined import make_settings
from tests.support import draw

RULE = cm.calibrate(*draw(np.random.default_rng(0), 600))


def make_log(rows=300, seed=1, start="2025-03-01", step="20min"):
    p, y = draw(np.random.default_rng(seed), rows)
    times = pd.date_range(start, periods=rows, freq=step)
    return pd.DataFrame({"id": np.arange(rows) + seed * 10**6, "time": times, "p": p, "y": y})


def settings_for(**options):
    return make_settings(**{"label": "y", "probability": "p"} | options)


def audit(source, position=None, rule=RULE, known=(), scorer=None, exclude=None, **options):
    """Every closed window's counts, and the position after the last, as a ledger returns it."""
    rules = {other.rule_id: other for other in known}
    settings = settings_for(**options)
    with open_log(settings, rule.classes, source, scorer, exclude, position) as log:
        windows = log.closed_windows()
        counted = log.count(windows, rule, rules.get)
        if windows:
            position = json.loads(json.dumps(log.position_after(windows[-1])))
        return counted, position


def counts(source, rule=RULE, **options):
    return [window.by_rule[rule.rule_id] for window in audit(source, rule=rule, **options)[0]]


def expected(frame, rows, rule=RULE):
    parts = (frame.iloc[at : at + rows] for at in range(0, len(frame) - rows + 1, rows))
    return [rule.count(part["p"], part["y"]) for part in parts]


def to_database(url, **frames):
    """Writes each frame as a table of its name."""
    engine = sa.create_engine(url)
    for name, frame in frames.items():
        frame.to_sql(name, engine, index=False, if_exists="replace")
    engine.dispose()
    return url
