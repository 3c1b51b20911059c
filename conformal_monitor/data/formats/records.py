"""JSON Lines, and JSON files that hold a list of records."""

import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.columns import fold_name
from conformal_monitor.data.files import File
from conformal_monitor.data.formats import text
from conformal_monitor.data.formats.table import Reading, Table

_RECORDS_FOR_NAMES = 1_000
_BATCH_RECORDS = 20_000


class _Number(str):
    """A number as it was written, so that no digit is lost."""

    __slots__ = ()


_decode = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False
).decode


class RecordTable(Table):
    """A key inside an object is the column ``outer.inner``."""

    typed = False

    def __init__(self, file: File, reading: Reading, is_list: bool) -> None:
        self._file, self._reading, self.origin = file, reading, file.shown
        self._is_list = is_list
        self._kinds: dict[str, set[type]] = {}
        records = self._records()
        keys = dict.fromkeys(k for record in islice(records, _RECORDS_FOR_NAMES) for k in record)
        # The label may be absent from the first records, but not from all.
        if reading.expected and fold_name(reading.expected[0]) not in map(fold_name, keys):
            keys |= dict.fromkeys(key for record in records for key in record)
        self.names = list(keys)

    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        records = self._records()
        while batch := list(islice(records, _BATCH_RECORDS)):
            keys = set[str]().union(*batch)
            yield [self._column(batch, name, keys) for name in names]

    def is_quoted(self, name: str) -> bool:
        return self._kinds.get(name, set()) - {type(None)} == {str}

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
            values = [json.dumps(v) if isinstance(v, bool | list) else v for v in values]
        try:
            return pa.array(values, pa.string())
        except UnicodeEncodeError:
            return pa.array([v and v.encode(errors="replace") for v in values], pa.string())

    def _records(self) -> Iterator[dict[str, Any]]:
        if self._is_list:
            self._file.refuse_if_huge()
            whole = self._parsed(text.whole_text(self._file, self._reading).decode(), 0)
            yield from (self._flat(item, f"Item {at + 1:,}") for at, item in enumerate(whole))
            return
        number = 0
        for block in text.blocks(self._file, self._reading):
            for line in block.decode().removesuffix("\n").split("\n"):
                number += 1
                if not (line := line.strip().lstrip("\ufeff").removesuffix(",")):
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
            return _decode(written)
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(
                f"Line {lines_before + getattr(error, 'lineno', 1):,} of {self.origin} is not valid "
                f"JSON ({getattr(error, 'msg', 'nested too deeply')}). Mend it: the file must hold "
                "one object a line, or one list of objects."
            ) from None

    def _flat(self, record: Any, place: str, prefix: str = "") -> dict[str, Any]:
        if not isinstance(record, dict):
            raise InputError(f"{place} of {self.origin} is not an object. Write each row as one.")
        flat = {}
        for key, value in record.items():
            nested = isinstance(value, dict)
            flat |= self._flat(value, place, f"{prefix}{key}.") if nested else {prefix + key: value}
        return flat
