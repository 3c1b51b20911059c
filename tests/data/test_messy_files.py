"""Files as people save them give what the clean file gives, or a message that names the cause."""

import bz2
import gzip
import json
import lzma
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import conformal_monitor as cm
from conformal_monitor.data.parsing.times import TimeReader
from conformal_monitor.data.reference import read_reference
from tests.data.logs import counts, make_log, settings_for

LOG = make_log(120, start="2025-03-11", step="50min")
LOG["p"] = LOG["p"].round(4)
LOG["note"] = "café, fine"
CLEAN = LOG.to_csv(index=False)
HEADER, *LINES = CLEAN.splitlines(keepends=True)


def with_columns(**columns):
    return LOG.assign(**columns).to_csv(index=False)


def with_times(pattern):
    return with_columns(time=LOG["time"].dt.strftime(pattern))


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tabs": LOG.to_csv(index=False, sep="\t"),
    "semicolons and decimal commas": LOG.to_csv(index=False, sep=";", decimal=","),
    "stated separator": "sep=|\n" + LOG.to_csv(index=False, sep="|"),
    "all quoted": LOG.to_csv(index=False, quoting=1),
    "index column": LOG.to_csv(),
    "title rows": "Predictions, March\nExported by the scoring job\n\n" + CLEAN,
    "blank rows": HEADER + "\n" + ",,,,\n".join(LINES) + "\n\n",
    "joined exports": "".join([HEADER, *LINES[:50], HEADER, *LINES[50:]]),
    "comment": "".join([HEADER, *LINES[:50], "# restarted\n", *LINES[50:]]),
    "line break in a cell": with_columns(note="two\nlines"),
    "spaces and case in headers": " ID , Time,P ,Y,note\n" + "".join(LINES),
    "spaces in cells": with_columns(y=" " + LOG["y"].astype(str) + "\xa0"),
    "1.0 for 1": with_columns(y=LOG["y"].astype(float), id=LOG["id"].astype(float)),
    "TRUE for 1": with_columns(y=LOG["y"].map({0: "FALSE", 1: "TRUE"})),
    "percentages": with_columns(p=LOG["p"].map("{:.2%}".format)),
    "exponents": with_columns(p=LOG["p"].map("{:.3E}".format)),
    "day first": with_times("%d/%m/%Y %H:%M"),
    "month first": with_times("%m/%d/%Y %I:%M %p"),
    "dots": with_times("%d.%m.%Y %H:%M:%S"),
    "month names": with_times("%d-%b-%Y %H:%M"),
    "long dates": with_times("%B %d, %Y %H:%M"),
    "HTTP dates": with_times("%a, %d %b %Y %H:%M:%S GMT"),
    "Z": with_times("%Y-%m-%dT%H:%M:%S.%fZ"),
    "Go": with_times("%Y-%m-%d %H:%M:%S.123456789 +0000 UTC"),
    "Java": with_times("%Y-%m-%dT%H:%M:%S+00:00[Europe/London]"),
    "offset": with_columns(time=LOG["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")),
    "epoch seconds": with_columns(time=LOG["time"].dt.as_unit("s").astype("int64")),
    "epoch milliseconds": with_columns(time=LOG["time"].dt.as_unit("ms").astype("int64")),
    "spreadsheet days": with_columns(
        time=(LOG["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    ),
    "JSON Lines": LOG.to_json(orient="records", lines=True, date_format="iso"),
    "JSON list": LOG.to_json(orient="records", indent=2, date_format="iso"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_reads_as_the_log(path, **options):
    rows = read_reference(settings_for(id="id", **options), path, classes=(0, 1))
    assert rows.proba[:, 1].tolist() == LOG["p"].tolist()
    assert rows.labels.tolist() == LOG["y"].tolist()
    assert rows.ids.tolist() == LOG["id"].astype(str).tolist()
    sizes = LOG.resample("1h", on="time").size().tolist()[:-1]
    assert [c.rows for c in counts(path, every="1h", **options)] == sizes


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_form_reads_as_the_clean_one(form, saved):
    assert_reads_as_the_log(saved(SAVED[form]))


def test_a_zip_of_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("log.csv", CLEAN)
        archive.writestr("__MACOSX/._log.csv", "")
    assert_reads_as_the_log(tmp_path / "log.zip")


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("March")
    for row in [["Predictions"], [], list(LOG), *LOG.itertuples(index=False)]:
        sheet.append(list(row))
    book.save(path)
    assert_reads_as_the_log(path)

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(cm.InputError, match=r"Several sheets.*--sheet"):
        counts(path, rows=10)
    assert_reads_as_the_log(path, sheet="march")


def test_written_times_keep_their_minutes_and_seconds():
    times = pd.date_range("2025-11-02", periods=400, freq="47s")
    zone = ZoneInfo("America/New_York")
    written = pa.array([*times.strftime("%d.%m.%Y %I:%M:%S %p"), None])
    read = TimeReader(zone, None).read(written)[0].to_pylist()
    assert read == [*times.tz_localize(zone, ambiguous=False).as_unit("us").asi8, None]


def test_both_json_parsers_read_alike(saved):
    records = [
        {"id": 2**63 + at, "p": p, "y": bool(y), "size": float(at), "day": "2025-01-01"}
        for at, (p, y) in enumerate(zip(LOG["p"], LOG["y"], strict=True))
    ]
    # A space at the end of a line is enough to keep Arrow's parser away.
    paths = [
        saved("".join(json.dumps(record) + end for record in records), f"{len(end)}.jsonl")
        for end in ("\n", " \n")
    ]
    for options in ({"id": "id"}, {}):
        quick, careful = (
            read_reference(settings_for(**options), path, features=["size", "day"])
            for path in paths
        )
        assert quick.classes == careful.classes == (False, True)
        assert quick.proba.tolist() == careful.proba.tolist()
        pd.testing.assert_frame_equal(quick.features, careful.features)
        assert not options or quick.ids.tolist() == [str(record["id"]) for record in records]


def test_a_json_label_that_first_appears_late_and_changes_its_case(saved):
    lines = ['{"p": 0.5}\n'] * 9_000 + ['{"p": 0.9, "y": 1}\n'] + ['{"p": 0.1, "Y": 0}\n'] * 2
    assert read_reference(settings_for(), saved("".join(lines))).labels.tolist() == [1, 0, 0]


def test_nested_json_keys_are_dotted_columns(saved):
    records = [{"out": {"p": p}, "y": y} for p, y in zip(LOG["p"], LOG["y"], strict=True)]
    path = saved("".join(json.dumps(record) + "\n" for record in records), "log.jsonl")
    assert counts(path, probability="out.p", rows=40) == counts(LOG, rows=40)


def test_a_legacy_code_page_is_announced_or_named(saved):
    french = with_columns(y=LOG["y"].map({0: "accepté", 1: "refusé"}))
    rows = read_reference(settings_for(), saved(french.encode("cp1252")))
    assert rows.classes == ("accepté", "refusé")
    assert "--encoding" in " ".join(rows.notices)

    russian = with_columns(y=LOG["y"].map({0: "да", 1: "нет"}), note="").encode("cp1251")
    assert read_reference(settings_for(encoding="cp1251"), saved(russian)).classes == ("да", "нет")


@pytest.mark.parametrize("classes", [(0, 1), (False, True), ("no", "yes"), (-1, 1), ("01", "02")])
def test_labels_come_back_in_their_own_type(classes, saved):
    rows = read_reference(settings_for(), saved(with_columns(y=np.array(classes)[LOG["y"]])))
    assert repr(rows.classes) == repr(classes)
    assert rows.labels.tolist() == [classes[y] for y in LOG["y"]]


def test_a_labels_spellings_are_one_class(saved):
    spelled = np.where(LOG["y"], "yes", "no").astype(object)
    spelled[::7] = [f" {label.upper()}" for label in spelled[::7]]
    rows = read_reference(settings_for(), saved(with_columns(y=spelled)))
    assert rows.labels.tolist() == np.where(LOG["y"], "yes", "no").tolist()


def test_the_probability_belongs_to_the_positive_class(saved):
    path = saved(with_columns(y=np.where(LOG["y"], "fraud", "ok")))
    with pytest.raises(cm.InputError, match=r"other class's.*--positive"):
        read_reference(settings_for(), path)
    rows = read_reference(settings_for(positive="fraud"), path)
    assert rows.classes == ("fraud", "ok")
    assert rows.proba[:, 0].tolist() == LOG["p"].tolist()


def test_one_row_settles_day_or_month_for_the_whole_column(saved):
    open_dates = "time,p,y\n01/09/2018,0.1,0\n02/09/2018,0.8,1\n"
    assert len(counts(saved(open_dates + "13/09/2018,0.2,0\n"), every="1d")) == 12
    with pytest.raises(cm.InputError, match=r"'01/09/2018'.*--time-format day-first"):
        counts(saved(open_dates), every="1d")
    assert len(counts(saved(open_dates), every="1d", time_format="day-first")) == 1
    assert len(counts(saved(open_dates), every="1d", time_format="%m/%d/%Y")) == 31
    with pytest.raises(cm.InputError, match="month-first, but the dates are day-first"):
        counts(saved(open_dates + "13/09/2018,0.2,0\n09/14/2018,0.2,0\n"), every="1d")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("7,2025-03-11,0.5", "Line 12 .* has 3 fields, but the header has 5"),
        ("7,2025-03-11,0,5,1,x", "Line 12 .* has 6 fields"),
        ('7,2025-03-11,0.5,1,"open', "Line 12 .*(quote|fields)"),
        ("7,2025-03-11,high,1,x", "row 11 .* column 'p', 'high' is not a number"),
        ("7,2025-03-11,85,1,x", "row 11 .* is 85.0, but probabilities must lie between 0 and 1"),
        ("7,2025-03-11,,1,x", "row 11 .* is missing"),
        ("7,2025-03-11,NaN,1,x", "row 11 .* is missing or NaN"),
        ("7,yesterday,0.5,1,x", "row 11 .* 'yesterday' is not a time"),
        ("7,,0.5,1,x", "row 11 .* the time in column 'time' is missing"),
        ("1.23E+17,2025-03-11,0.5,1,x", "row 11 .* rounded like a number"),
    ],
)
def test_a_bad_row_is_named_and_never_dropped(line, message, saved):
    path = saved("".join([HEADER, *LINES[:10], line + "\n", *LINES[10:]]))
    with pytest.raises(cm.InputError, match=message):
        counts(path, every="1d", id="id")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER, "no labelled rows"),
        ("p,label\n0.1,0\n", "no column 'y'; it has 'p', 'label'"),
        ("p,y,y\n0.1,0,1\n0.9,1,0\n", "several columns named 'y'"),
        (bytes(range(256)) * 4, "is not a table"),
        (gzip.compress(CLEAN.encode())[:-200], "damaged"),
        (LOG.to_parquet()[:-200], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old or encrypted Excel"),
        ('{"p": 0.1, "y": 0}\n{"p": 0.1,\n{"p": 0.1, "y": 0}\n', "Line 2 .* not valid JSON"),
        ('// March\n{"p": 0.1, "y": 0}\n', "Line 1 .* not valid JSON"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_explained(content, message, saved):
    with pytest.raises(cm.InputError, match=message):
        read_reference(settings_for(), saved(content))
