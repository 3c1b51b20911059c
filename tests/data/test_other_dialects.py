"""Databases that cannot be run here are only asked for rows, in SQL that SQLAlchemy renders."""

import re
import sqlite3
from datetime import datetime

import pandas as pd
import pytest
import sqlalchemy as sa
import sqlglot
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.data.backends.database import DatabaseEngine
from conformal_monitor.data.log import open_log
from tests.data.logs import RULE, audit, expected, make_log, settings_for, to_database

LOG = make_log(72 * 40 + 1)
DAYS = expected(LOG, 72)
pytestmark = pytest.mark.filterwarnings("ignore:Counting inside")


class Warehouse(SQLiteDialect_pysqlite):
    """SQLite under a name that the product does not know, with real timestamps."""

    name = "warehouse"
    supports_statement_cache = True

    def create_connect_args(self, url):
        return [url.database], {"detect_types": sqlite3.PARSE_DECLTYPES}


sqlite3.register_converter("DATETIME", lambda stored: datetime.fromisoformat(stored.decode()))


@pytest.fixture
def placed(tmp_path):
    registry.impls["warehouse.test"] = lambda: Warehouse

    def place(**frames):
        url = to_database(f"sqlite:///{tmp_path / 'log.db'}", **frames)
        return url.replace("sqlite", "warehouse+test", 1)

    return place


def totals(counted):
    return [window.by_rule[RULE.rule_id] for window in counted]


def test_rows_are_counted_here_with_a_notice(placed):
    url = placed(log=LOG.drop(columns="y"), labels=LOG[["id", "y"]])
    with pytest.warns(ConformalMonitorWarning, match="inside warehouse is untested.*counted here"):
        counted, _ = audit(url, table="log", labels_table="labels", every="1d")
    assert totals(counted) == DAYS


@pytest.mark.parametrize("epoch", [False, True])
def test_a_later_audit_fetches_recent_rows_and_can_reach_old_ones(placed, monkeypatch, epoch):
    log = LOG.assign(time=LOG["time"].dt.as_unit("ms").astype("int64")) if epoch else LOG
    options = {"table": "log", "every": "1d"}
    _, position = audit(placed(log=log[: 72 * 38 + 1]), **options)
    fetched, stream = [], DatabaseEngine.stream

    def watched(engine, sql):
        for rows in stream(engine, sql):
            fetched.append(len(rows))
            yield rows

    monkeypatch.setattr(DatabaseEngine, "stream", watched)
    url = placed(log=log)
    assert totals(audit(url, position, **options)[0]) == DAYS[38:]
    assert sum(fetched) <= 72 * 4 + 1
    with open_log(settings_for(**options), RULE.classes, url, position=position) as opened:
        assert list(opened.rows(2, 40).proba[:, 1]) == list(LOG["p"][72:-1])


@pytest.mark.parametrize("dialect", ["bigquery", "databricks", "oracle", "snowflake", "tsql"])
def test_nothing_is_sent_that_dialects_disagree_on(placed, dialect):
    url, sent = placed(log=LOG), []
    options = {"table": "log", "id": "id", "time": "time", "rows": 500}

    def record(connection, cursor, statement, *rest):
        sent.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", record)
    try:
        _, position = audit(url, exclude=lambda: set(map(str, range(5_000))), **options)
        audit(url, position, **options)
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", record)
    assert any("<" in statement for statement in sent)
    for statement in sent:
        assert not re.search(r"[%\"']|CAST|TIMESTAMP|OVER|GROUP", statement)
        assert statement.count("?") <= 2
        sqlglot.parse_one(statement, read=dialect)


def test_a_row_without_a_time_is_still_refused(placed):
    _, position = audit(placed(log=LOG[:-100]), table="log", every="1d")
    broken = LOG.assign(time=LOG["time"].mask(LOG.index == 2_800, pd.NaT))
    with pytest.raises(ValueError, match="belongs to no window"):
        audit(placed(log=broken), position, table="log", every="1d")
