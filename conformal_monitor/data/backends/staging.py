"""Copying the needed columns of an untidy table into a tidy temporary Parquet file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.backends.base import Engine
from conformal_monitor.data.parsing import values as cells
from conformal_monitor.data.parsing.detect import explained
from conformal_monitor.data.parsing.reader import Reader
from conformal_monitor.data.parsing.times import TimeReader
from conformal_monitor.data.query.columns import Field, Fields, find_column, require_column

_TIDY = {
    "probability": cells.as_numbers,
    "score": cells.as_numbers,
    "id": cells.as_ids,
    "label": cells.as_text,
    "text": cells.as_name,
}
_BLANK = "('', '-', '?', '#n/a', '<na>', 'n/a', 'na', 'nan', 'none', 'null')"
_FEATURE_TYPES = {
    "BIGINT": r"[+-]?\d{1,18}",
    "DOUBLE": r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)",
    "COMMA": r"[+-]?(\d+,?\d*|,\d+)(e[+-]?\d+)?",
    "BOOLEAN": "true|false",
}
_THOUSANDS = r"[+-]?[1-9]\d?\d?(,\d\d\d)?|0"


@dataclass(frozen=True)
class Staged:
    """Times are in ``t`` if days come first, and in ``t_month_first`` otherwise."""

    path: Path
    rows: int
    text_aliases: frozenset[str]


def stage(
    table: Reader,
    constants: Mapping[str, str | None],
    fields: Fields,
    times: TimeReader,
    path: Path,
) -> Staged:
    known = [*table.names, *(name for name in constants if name not in table.names)]
    found = {alias: _find(field, known, table) for alias, field in fields.items()}
    rows, writer, texts = 0, None, set()
    with explained(table.origin):
        for batch, size in _batches(table, constants, [name for name in found.values() if name]):
            columns: dict[str, pa.Array] = {}
            for alias, field in fields.items():
                raw = batch.get(found[alias] or "", pa.nulls(size, pa.string()))
                if table.typed and found[alias] in table.names and cells.is_text(raw.type) and size:
                    texts.add(alias)
                try:
                    readings = tidied(field, raw, table.typed, times)
                except cells.BadCellError as error:
                    raise InputError(
                        f"In data row {rows + error.index + 1:,} of {table.origin}, column "
                        f"{found[alias]!r}, {str(raw[error.index])[:60]!r} {error}"
                    ) from None
                columns |= zip((alias, f"{alias}_month_first"), readings, strict=False)
            tidy = pa.table(columns)
            writer = writer or pq.ParquetWriter(
                path,
                tidy.schema,
                compression="none",
                use_dictionary=["y", "rid"],
                write_statistics=["t", "t_month_first"],
            )
            writer.write_table(tidy.cast(writer.schema))
            rows += size
    if writer:
        writer.close()
    texts.update(alias for alias, name in found.items() if name and table.is_quoted(name))
    return Staged(path, rows, frozenset(texts))


def tidied(field: Field, raw: pa.Array, typed: bool, times: TimeReader) -> tuple[pa.Array, ...]:
    """The column in the form that its part needs; for times, both readings."""
    if field.kind == "time":
        return times.read(raw)
    if field.item is not None:
        raw = cells.item_of(raw, field.item)
    if field.kind != "feature":
        return (_TIDY[field.kind](raw),)
    if not typed:
        return (cells.as_text(raw),)
    return (raw.dictionary_decode() if pa.types.is_dictionary(raw.type) else raw,)


def typed_features(engine: Engine, scan: str, names: Mapping[str, str]) -> dict[str, str]:
    """For text columns, by alias, an expression of the type that all of their values have."""
    patterns = _FEATURE_TYPES | {"THOUSANDS": _THOUSANDS}
    values = {a: f"CASE WHEN lower({a}) NOT IN {_BLANK} THEN lower({a}) END" for a in names}
    tests = [
        f"coalesce(bool_and({engine.matches(value, pattern)}), false) AS {alias}_{kind}"
        for alias, value in values.items()
        for kind, pattern in patterns.items()
    ]
    fits: Any = engine.fetch(f"SELECT {', '.join(tests)} FROM {scan}").iloc[0] if names else {}
    typed = {}
    for alias, value in values.items():
        kind = next((kind for kind in _FEATURE_TYPES if fits[f"{alias}_{kind}"]), None)
        if kind == "COMMA" and fits[f"{alias}_THOUSANDS"]:
            kind = None  # 1,234 could be either, so it stays text and the model says so
        if kind == "COMMA":
            typed[alias] = f"CAST(replace({value}, ',', '.') AS DOUBLE)"
        elif kind:
            typed[alias] = f"CAST({value} AS {kind})"
        else:
            typed[alias] = f"CASE WHEN {alias} NOT IN ('NA', 'N/A', 'NaN', 'NULL') THEN {alias} END"
    return typed


def _find(field: Field, names: list[str], table: Reader) -> str | None:
    if field.optional or not table.names:
        return find_column(field.name, names, table.origin)
    return require_column(field.name, names, table.origin, "Every file of a log needs it.")


def _batches(
    table: Reader, constants: Mapping[str, str | None], names: list[str]
) -> Iterator[tuple[dict[str, pa.Array], int]]:
    """At least one batch, so that a table without rows still has its columns."""
    own = list(dict.fromkeys(name for name in names if name in table.names))
    size = 0
    for columns in table.batches(own or [max(table.names)]) if table.names else ():
        size = len(columns[0])
        fixed = {n: pa.repeat(pa.scalar(v, pa.string()), size) for n, v in constants.items()}
        yield fixed | dict(zip(own, columns, strict=False)), size
    if not size:
        yield {}, 0
