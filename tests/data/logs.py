"""Logs to read, and what counting them must give."""

import json

import numpy as np
import pandas as pd
import sqlalchemy as sa
from sqlalchemy.dialects import mysql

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
    is_mysql = url.startswith("mysql")
    in_utc = {"init_command": "SET time_zone = '+00:00'"} if is_mysql else {}
    engine = sa.create_engine(url, connect_args=in_utc)
    for name, frame in frames.items():
        kinds = {
            column: (mysql.TIMESTAMP if getattr(kind, "tz", None) else mysql.DATETIME)(fsp=6)
            for column, kind in frame.dtypes.items()
            if is_mysql and kind.kind == "M"
        }
        frame.to_sql(name, engine, index=False, if_exists="replace", dtype=kinds or None)
    engine.dispose()
    return url


def as_requests(log, form="dataframe_split", plain=False):
    """The log as a Databricks inference table, with six cases in each request."""
    requests = []
    for number, batch in log.groupby(np.arange(len(log)) // 6):
        inputs = batch[["id", "p"]].rename(columns={"p": "x"})
        body = {
            "dataframe_split": inputs.to_dict("split", index=False),
            "inputs": inputs.to_dict("list"),
        }.get(form, inputs.to_dict("records"))
        answers = [[1 - p, p] if plain else {"proba_0": 1 - p, "proba_1": p} for p in batch["p"]]
        requests.append(
            {
                "databricks_request_id": f"r{number}",
                "request_time": batch["time"].iloc[0].tz_localize("UTC").as_unit("us"),
                "status_code": 200,
                "sampling_fraction": 1.0,
                "request": json.dumps({form: body}),
                "response": json.dumps({"predictions": answers}),
            }
        )
    return pd.DataFrame(requests)
