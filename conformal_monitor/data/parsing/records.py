"""JSON Lines, and JSON files that hold a list of records."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.files import File
from conformal_monitor.data.parsing import text
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.query.columns import fold_name

_RECORDS_FOR_NAMES = 1_000
_BATCH_RECORDS = 20_000


class _Number(str):
    """A number as it was written, so that no digit is lost."""

    __slots__ = ()


decode = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False
).decode
_encode = json.JSONEncoder(ensure_ascii=False).encode


def _dump(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_dump, value))}]"
    return str(value) if isinstance(value, _Number) else _encode(value)


class Records(Reader):
    """Rows that were JSON objects. A key inside an object is the column ``outer.inner``."""

    typed = False

    def __init__(self, origin: str) -> None:
        self.origin, self.names = origin, []
        self._kinds: dict[str, set[type]] = {}
        self._learn_names(islice(self.records(), _RECORDS_FOR_NAMES))

    @abstractmethod
    def records(self) -> Iterator[dict[str, Any]]: ...

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        return self._columns(self.records(), names)

    def is_quoted(self, name: str) -> bool:
        return self._kinds.get(name, set()) - {type(None)} == {str}

    def _learn_names(self, records: Iterable[dict[str, Any]]) -> None:
        """Keys such as y and Y are one column, unless a record has both."""
        for keys in dict.fromkeys(map(tuple, records)):
            absent = {fold_name(name) for name in self.names if name not in keys}
            self.names += [k for k in keys if k not in self.names and fold_name(k) not in absent]

    def _columns(
        self, records: Iterator[dict[str, Any]], names: Sequence[str]
    ) -> Iterator[list[pa.Array]]:
        while batch := list(islice(records, _BATCH_RECORDS)):
            keys = set[str]().union(*batch)
            yield [self._column(batch, name, keys) for name in names]

    def _column(self, batch: list[dict[str, Any]], name: str, keys: set[str]) -> pa.Array:
        values = [record.get(name) for record in batch]
        for key in keys.difference(self.names):
            if fold_name(key) == fold_name(name):
                values = [
                    r.get(key) if v is None else v for v, r in zip(values, batch, strict=True)
                ]
        kinds = set(map(type, values))
        self._kinds.setdefault(name, set()).update(kinds)
        if kinds & {bool, list}:
            values = [_dump(v) if isinstance(v, bool | list) else v for v in values]
        try:
            return pa.array(values, pa.string())
        except UnicodeEncodeError:
            return pa.array([v and v.encode(errors="replace") for v in values], pa.string())


class RecordTable(Records):
    def __init__(self, file: File, reading: Reading, is_list: bool) -> None:
        self._file, self._reading, self._is_list = file, reading, is_list
        super().__init__(file.shown)
        # The label may be absent from the first records, but not from all.
        label = reading.expected[0] if reading.expected else ""
        if label and fold_name(label) not in map(fold_name, self.names):
            words = re.findall(r"[^\W_]+", label.casefold(), re.ASCII) or [""]
            key = re.compile(rf'{words[-1]}[^"]{{0,20}}"\s*:'.encode() * label.isascii())
            self._learn_names(self.records(key))

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        if self._is_list:
            yield from self._columns(self.records(), names)
            return
        first = next(self.records(), {})
        texts = [key for key, value in first.items() if type(value) is str and "." not in key]
        for block, lines_before in self._blocks():
            if columns := self._plain(block, names, texts):
                yield columns
            else:
                yield from self._columns(self._lines(block, lines_before), names)

    def _plain(self, block: bytes, names: Sequence[str], texts: list[str]) -> list[pa.Array] | None:
        """The columns by Arrow's far quicker parser, if the block holds no surprise."""
        lines = block.count(b"\n")
        if not block.startswith(b"{") or block.count(b"}\n") != lines or not lines:
            return None
        try:
            table = pyarrow.json.read_json(
                pa.py_buffer(block),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                pyarrow.json.ParseOptions(pa.schema(dict.fromkeys(texts, pa.string()))),
            )
        except pa.ArrowInvalid:
            return None
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        found = dict(zip(table.column_names, table.columns, strict=True))
        others = {fold_name(key) for key in found.keys() - set(self.names)}
        if len(table) != lines or others & set(map(fold_name, names)):
            return None
        typed = [found[n].combine_chunks() if n in found else pa.nulls(lines) for n in names]
        columns = [_as_written(column) for column in typed]
        if any(column is None for column in columns):
            return None
        for name, column in zip(names, typed, strict=True):
            if column.null_count < lines:
                kind = str if column.type == pa.string() else _Number
                self._kinds.setdefault(name, set()).add(kind)
        return columns

    def records(self, mark: re.Pattern[bytes] | None = None) -> Iterator[dict[str, Any]]:
        """With a ``mark``, blocks that lack it in lower case may be left out."""
        if self._is_list:
            self._file.refuse_if_huge()
            whole = self._parsed(text.whole_text(self._file, self._reading).decode(), 0)
            yield from (self._flat(item, f"Item {at + 1:,}") for at, item in enumerate(whole))
            return
        for block, lines_before in self._blocks():
            if mark is None or mark.search(block.lower()):
                yield from self._lines(block, lines_before)

    def _blocks(self) -> Iterator[tuple[bytes, int]]:
        lines = 0
        for block in text.blocks(self._file, self._reading):
            yield block, lines
            lines += block.count(b"\n")

    def _lines(self, block: bytes, lines_before: int) -> Iterator[dict[str, Any]]:
        for number, written in enumerate(block.decode().split("\n"), lines_before + 1):
            if not (line := written.strip().lstrip("\ufeff").removesuffix(",")):
                continue
            try:
                record = self._parsed(line, number - 1)
            except InputError:
                if block.endswith(b"\n") or not self._reading.growing:
                    raise
                text.leave_last_line(self._file, self._reading)
                return
            plain = type(record) is dict and line.find("{", 1) < 0
            yield record if plain else self._flat(record, f"Line {number:,}")

    def _parsed(self, written: str, lines_before: int) -> Any:
        try:
            return decode(written)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(
                f"Line {lines_before + getattr(error, 'lineno', 1):,} of {self.origin} is not "
                f"valid JSON ({getattr(error, 'msg', 'nested too deeply')}). Fix it: the file "
                "must hold one object a line, or one list of objects."
            ) from None

    def _flat(self, record: Any, place: str) -> dict[str, Any]:
        if not isinstance(record, dict):
            raise InputError(f"{place} of {self.origin} is not an object. Write each row as one.")
        return as_record(record)


def as_record(nested: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        is_object = isinstance(value, dict)
        flat |= as_record(value, f"{prefix}{key}.") if is_object else {prefix + key: value}
    return flat


def _as_written(column: pa.Array) -> pa.Array | None:
    """Text that reads as the file's own does; None if Arrow's parser may have changed a value."""
    kind = column.type
    if pa.types.is_list(kind):
        if not (kind.value_type == pa.string() or pa.types.is_primitive(kind.value_type)):
            return None
        if pa.types.is_temporal(kind.value_type) or column.values.null_count:
            return None
        if kind.value_type != pa.string():
            items = pc.binary_join(column.cast(pa.list_(pa.string())), ", ")
            return pc.binary_join_element_wise("[", items, "]", "")
        if pc.any(pc.match_substring_regex(column.values, r'^$|["\\\x00-\x1f]')).as_py():
            return None
        joined = pc.binary_join(column, '", "')
        return pc.replace_substring(pc.binary_join_element_wise('["', joined, '"]', ""), '""', "")
    if pa.types.is_temporal(kind):
        return None
    written = column.cast(pa.string())
    if not pa.types.is_floating(kind):
        return written
    if pc.any(pc.and_(pc.greater(pc.abs(column), 1e9), pc.equal(pc.floor(column), column))).as_py():
        return None  # perhaps an id that has lost digits
    is_whole = pc.utf8_is_digit(pc.utf8_ltrim(written, "-"))
    return pc.if_else(is_whole, pc.binary_join_element_wise(written, ".0", ""), written)
