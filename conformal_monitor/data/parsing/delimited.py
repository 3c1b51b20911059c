"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.limits import LONGEST_LINE
from conformal_monitor.data.parsing import text
from conformal_monitor.data.parsing.reader import (
    BATCH_ROWS,
    HEADER_SEARCH_ROWS,
    Reader,
    Reading,
    find_header,
    text_columns,
)


class DelimitedTable(Reader):
    """Arrow parses the blocks that are plain; from the first that is not, Python's csv does."""

    typed, blurs_gaps = False, True

    def __init__(self, file: File, reading: Reading) -> None:
        self._file, self._reading, self.origin = file, reading, file.shown
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        lines = list(islice(_lines(text.blocks(file, reading)), HEADER_SEARCH_ROWS))
        stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I) if lines else None
        guesses = []
        for delimiter in stated[1] if stated else ",;\t|":
            rows, ends = [], []
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for row in reader:
                rows.append(row)
                ends.append(reader.line_num)
            merit, at = find_header(rows, reading)
            guesses.append((merit, delimiter, rows[at] if rows else [], ends[at] if rows else 0))
        _, self._delimiter, header, self._header_lines = max(guesses, key=lambda guess: guess[0])
        cut = self._header_lines == len(lines) and lines and not lines[-1].endswith("\n")
        self.names = [] if cut and reading.growing else [name.strip(" \ufeff") for name in header]

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        wanted = [self.names.index(name) for name in names]
        blocks, line = self._body(), self._header_lines
        for block in blocks:
            columns = self._plain(block, wanted)
            if columns is None:
                rows = self._careful(chain([block], blocks), wanted, line)
                while batch := list(islice(rows, BATCH_ROWS)):
                    yield text_columns(batch, len(wanted))
                return
            line += len(columns[0])
            yield columns

    def _body(self) -> Iterator[bytes]:
        skip = self._header_lines
        for block in text.blocks(self._file, self._reading):
            *skipped, block = block.split(b"\n", skip) if skip else [block]
            skip -= len(skipped)
            if block and not skip:
                yield block

    def _plain(self, block: bytes, wanted: Sequence[int]) -> list[pa.Array] | None:
        """The block's columns, if each of its lines is one ordinary row."""
        if not block.endswith(b"\n") or b"\n#" in block or block.startswith(b"#"):
            return None
        if b'"' in block and (block.count(b'"') % 2 or f'{self._delimiter} "'.encode() in block):
            return None
        kept = [str(at) for at in wanted]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(at) for at in range(len(self.names))],
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=kept, column_types=dict.fromkeys(kept, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        no_row = pa.scalar(True)
        for at, column in zip(wanted, columns, strict=True):
            blank = pc.is_in(pc.utf8_trim_whitespace(column), pa.array(["", self.names[at]]))
            if not pc.any(no_row := pc.and_(no_row, blank)).as_py():
                return columns if len(table) == block.count(b"\n") else None
        return None

    def _careful(
        self, blocks: Iterable[bytes], wanted: Sequence[int], lines_before: int
    ) -> Iterator[list[str]]:
        pending: list[str] = []  # the lines of the row being read
        width = max(at for at, name in enumerate(self.names) if name) + 1

        def lines() -> Iterator[str]:
            for line in _lines(blocks):
                pending.append(line)
                yield line

        reader = csv.reader(lines(), delimiter=self._delimiter, skipinitialspace=True)
        try:
            for row in reader:
                written, number = (
                    "".join(pending),
                    lines_before + reader.line_num + 1 - len(pending),
                )
                pending.clear()
                cells = [cell.strip().lstrip("\ufeff") for cell in row]
                if not any(cells) or cells[:width] == self.names[:width]:
                    continue
                fits = len(cells) >= width and not any(cells[len(self.names) :])
                if not written.endswith("\n") and self._unfinished(written, fits):
                    text.leave_last_line(self._file, self._reading)
                elif not fits and written.startswith("#"):
                    continue
                elif not fits or self._swallowed_rows(cells):
                    raise self._misshapen(number, written, len(cells), fits)
                else:
                    untrimmed = self._with_spaces(row, written)
                    yield [untrimmed[at] for at in wanted]
        except csv.Error as error:
            raise InputError(
                f"{self.origin} cannot be read near line {lines_before + reader.line_num:,} "
                f"({error}). Look for a quote that is never closed."
            ) from None

    def _with_spaces(self, row: list[str], written: str) -> list[str]:
        """The cells with their leading spaces, unless those stand before quotes."""
        row[0], marked = row[0].lstrip("\ufeff"), self._delimiter + written
        if f"{self._delimiter} " not in marked:
            return row
        spaced = next(csv.reader(io.StringIO(written, newline="\n"), delimiter=self._delimiter))
        if len(spaced) != len(row):
            return row
        return [
            a if a.lstrip(" ") == b.lstrip(" ") else b for a, b in zip(spaced, row, strict=True)
        ]

    def _unfinished(self, written: str, fits: bool) -> bool:
        broken = not fits or written.count('"') % 2 == 1
        if broken and self._reading.growing and written.count("\n") < 2:
            return True
        return text.still_writing(self._file, self._reading)

    def _swallowed_rows(self, cells: Sequence[str]) -> bool:
        """A stray quote turns the rows that follow it into one cell."""
        marks = len(self.names) - 1
        return any(
            line.count(self._delimiter) == marks
            for cell in cells
            if "\n" in cell and cell[0] not in "[{"
            for line in cell.split("\n")[1:]
        )

    def _misshapen(self, number: int, written: str, cells: int, fits: bool) -> InputError:
        start = f"Line {number:,} of {self.origin} ({written.strip()[:80]!r})"
        if fits:
            return InputError(f"{start} opens a quote that runs over the next rows. Close it.")
        return InputError(
            f"{start} has {cells} fields, but the header has {len(self.names)}. Fix or remove "
            f"the line; a value that holds {self._delimiter!r} must be in quotes."
        )


def _lines(blocks: Iterable[bytes]) -> Iterator[str]:
    for block in blocks:
        yield from io.StringIO(block.decode(), newline="\n")
