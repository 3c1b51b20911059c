"""What MySQL and MariaDB would get wrong by default. test_engines.py has what all engines share."""

import uuid

import pytest
import sqlalchemy as sa

import conformal_monitor as cm
from tests.data.logs import counts, expected, make_log, to_database

LOG = make_log()
DAYS = expected(LOG, 72)


@pytest.fixture(params=["mysql", "mariadb"])
def url(request):
    return request.getfixturevalue(request.param)


def execute(url, statement):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(statement)


@pytest.mark.parametrize("prefix", ["", "x" * 200], ids=["short", "long"])
def test_ids_that_differ_in_case_or_accent_are_different_cases(url, prefix):
    log = LOG.assign(id=[f"{prefix}{'eEé'[at % 3]}{at // 3}" for at in range(len(LOG))])
    to_database(url, log=log.drop(columns="y"), labels=log[["id", "y"]])
    assert counts(url, table="log", labels_table="labels", every="1d") == DAYS


@pytest.mark.parametrize("zone", ["UTC", "Asia/Tokyo"])
@pytest.mark.parametrize("zoned", [True, False], ids=["TIMESTAMP", "DATETIME"])
@pytest.mark.parametrize("fetched", [False, True], ids=["counted there", "fetched"])
def test_times_do_not_move_with_the_sessions_zone(url, zone, zoned, fetched):
    log = LOG.assign(time=LOG["time"].dt.tz_localize("UTC")) if zoned else LOG
    to_database(url, log=log.assign(p=log["p"].map(repr)) if fetched else log)
    options = {"every": "1d", "timezone": zone}
    assert counts(url, table="log", **options) == counts(log, **options)


def test_labels_as_bits_and_ids_as_bytes(url):
    ids = [uuid.UUID(int=(at * 0x9E3779B97F4A7C15F39CC0605CEDC835) % 2**128) for at in LOG.index]
    to_database(url, made=LOG.assign(id=[each.hex for each in ids]))
    execute(url, "CREATE TABLE log (id BINARY(16), time DATETIME, p DOUBLE, y BIT(1))")
    execute(url, "INSERT INTO log SELECT UNHEX(id), time, p, y FROM made")
    assert counts(url, table="log", id="id", every="1d") == DAYS


def test_a_url_needs_no_driver_and_a_query_cannot_write(url):
    to_database(url, log=LOG)
    assert counts(url.replace("+pymysql", ""), table="log", every="1d") == DAYS
    execute(
        url,
        "CREATE FUNCTION wipe() RETURNS INT DETERMINISTIC BEGIN DELETE FROM other; RETURN 1; END",
    )
    to_database(url, other=LOG)
    with pytest.raises(cm.InputError, match="READ ONLY"):
        counts(url, query="SELECT *, wipe() AS done FROM log WHERE wipe() = 1", every="1d")
