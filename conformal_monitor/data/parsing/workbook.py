"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import listing
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.parsing.reader import (
    BATCH_ROWS,
    HEADER_SEARCH_ROWS,
    Reader,
    Reading,
    find_header,
    text_columns,
)


class WorkbookTable(Reader):
    typed, blurs_gaps = False, True

    def __init__(self, file: File, reading: Reading) -> None:
        import openpyxl

        self.origin = file.shown
        content = io.BytesIO(b"".join(file.chunks()))
        try:
            file.refuse_if_huge(sum(part.file_size for part in zipfile.ZipFile(content).infolist()))
            with warnings.catch_warnings(action="ignore"):  # about styles, which we do not read
                book = openpyxl.load_workbook(content, read_only=True, data_only=True)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
            raise InputError(
                f"{self.origin} is not an xlsx workbook ({error}). Save it again as xlsx or CSV."
            ) from None
        self._sheet = self._choose(book.worksheets, reading)
        top = list(islice(_rows(self._sheet), HEADER_SEARCH_ROWS))
        self._header = find_header(top, reading)[1]
        self.names = [name.strip() for name in top[self._header]] if top else []

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        wanted = [self.names.index(name) for name in names]
        body = islice(_rows(self._sheet), self._header + 1, None)
        rows = (
            [row[at] if at < len(row) else None for at in wanted]
            for row in body
            if "".join(row).strip() and [cell.strip() for cell in row] != self.names
        )
        while batch := list(islice(rows, BATCH_ROWS)):
            yield text_columns(batch, len(wanted))

    def _choose(self, sheets: Sequence[Any], reading: Reading) -> Any:
        if reading.sheet is not None:
            named = [s for s in sheets if s.title.casefold() == reading.sheet.casefold()]
            if not named:
                raise InputError(
                    f"{self.origin} has no sheet {reading.sheet!r}. "
                    f"Use one of: {listing(sheet.title for sheet in sheets)}."
                )
            return named[0]
        merits = [
            find_header(list(islice(_rows(sheet), HEADER_SEARCH_ROWS)), reading)[0]
            for sheet in sheets
        ]
        best = max(merits)
        alike = [s for s, merit in zip(sheets, merits, strict=True) if merit[0] == best[0] > 0]
        if len(alike) > 1:
            raise InputError(
                f"Several sheets of {self.origin} have the columns "
                f"({listing(sheet.title for sheet in alike)}). Choose one with --sheet."
            )
        return sheets[merits.index(best)]


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would hide rows
    for row in sheet.iter_rows(values_only=True):
        yield ["" if value is None else str(value) for value in row]
