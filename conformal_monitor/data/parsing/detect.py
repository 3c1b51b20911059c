"""Choosing a file's reader by its content."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.parsing import text
from conformal_monitor.data.parsing.delimited import DelimitedTable
from conformal_monitor.data.parsing.inference import as_cases
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.parsing.records import RecordTable
from conformal_monitor.data.parsing.typed import ArrowTable, ParquetTable
from conformal_monitor.data.parsing.workbook import WorkbookTable

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as xlsx or CSV",
    b"SQLite format": "is a SQLite database. Give it as sqlite:///PATH, with --table",
    b"version https://git-lfs": "is a Git LFS pointer. Fetch the file with git lfs pull",
}


def open_table(file: File, reading: Reading) -> Reader:
    table = _by_content(file, reading)
    with explained(file.shown):
        return as_cases(table, reading)


def _by_content(file: File, reading: Reading) -> Reader:
    with file.open() as raw:
        start = raw.read(32)
    for mark, problem in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"{file.shown} {problem}.")
    with explained(file.shown):
        if start.startswith(b"PAR1"):
            return file.adapted(ParquetTable(file))
        if start.startswith(b"ARROW1"):
            with file.open() as raw:
                return ArrowTable(pa.ipc.open_file(raw).read_all(), file.shown)
    if start.startswith(b"PK\x03\x04") and not file.is_zip:
        return WorkbookTable(file, reading)
    # JSON below a comment is still JSON, and its reader names the line that does not belong.
    first = re.sub(rb"^(\s*(#|//|```).*)*\s*", b"", text.first_bytes(file, reading), count=1)
    is_list = re.match(rb"\[\s*(\{|\]\s*$)", first)
    if is_list or re.match(rb'\{\s*("|\}|$)', first):
        return RecordTable(file, reading, bool(is_list))
    return DelimitedTable(file, reading)


@contextmanager
def explained(origin: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{origin} is damaged, or is still being written ({str(error).strip()[:200]}). "
            "Restore it; a writer should use a name that starts with _ or . until it is done."
        ) from error
