"""Each stated limit refuses, and says so."""

import gzip

import numpy as np
import pytest

import conformal_monitor as cm
from conformal_monitor.data import limits
from conformal_monitor.data.reference import read_reference
from tests.data.logs import counts, make_log, settings_for

LOG = make_log(6_000)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (LOG, {"every": "1min"}, "windows to audit, and the limit for one run is 100,000"),
        (LOG, {"rows": 3_000, "segments": ["id"]}, "'id' has over 200 different values"),
        (LOG.assign(rule_id=LOG["id"]), {"rows": 3_000}, "'rule_id' has over 500"),
        (LOG, {"rows": 6_000, "label": "p", "id": "id"}, "over 5,000 different values"),
    ],
    ids=["windows", "segments", "rule ids", "labels"],
)
def test_too_many(log, options, message):
    with pytest.raises(cm.InputError, match=message):
        counts(log, **options)


def test_too_many_classes():
    with pytest.raises(cm.InputError, match="2,000 classes, and the limit is 1,000"):
        read_reference(settings_for(), LOG.assign(y=np.arange(len(LOG)) % 2_000))


def test_a_line_that_is_too_long(tmp_path):
    (tmp_path / "log.csv").write_text("p,y\n0.5," + "1" * (limits.LONGEST_LINE + 1) + "\n")
    with pytest.raises(cm.InputError, match="line longer than 16 MB"):
        counts(tmp_path, rows=1)


def test_a_file_that_unpacks_without_end(tmp_path):
    lines = gzip.compress((b"0.5,1," + b"x" * 2**16 + b"\n") * 2**7)
    parts = limits.UNPACKED_BYTES // 2**23 + 1
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"p,y,x\n") + lines * parts)
    with pytest.raises(cm.InputError, match="unpacks to over 200 times its size"):
        counts(tmp_path, rows=1)
