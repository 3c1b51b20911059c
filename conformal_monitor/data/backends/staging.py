"""Copying the needed columns of an untidy table into a tidy temporary Parquet file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from conformal_monitor.core.errors import InputError
from conformal_monitor.data.parsing import values
from conformal_monitor.data.parsing.detect import explained
from conformal_monitor.data.parsing.reader import Reader
from conformal_monitor.data.parsing.times import TimeReader
from conformal_monitor.data.query.columns import Field, Fields, find_column, require_column

_TIDY = {
    "probability": values.as_numbers,
    "score": values.as_numbers,
    "id": values.as_ids,
    "label": values.as_text,
    "text": values.as_name,
}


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
            lists: dict[str, pa.Array] = {}
            for alias, field in fields.items():
                raw = batch.get(found[alias] or "", pa.nulls(size, pa.string()))
                if (
                    table.typed
                    and found[alias] in table.names
                    and values.is_text(raw.type)
                    and size
                ):
                    texts.add(alias)
                if field.kind == "feature" and table.blurs_gaps:
                    raw = pc.if_else(pc.equal(raw, ""), values.NO_TEXT, raw)
                try:
                    readings = tidied(field, raw, times, lists)
                except values.BadCellError as error:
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


def tidied(
    field: Field, raw: pa.Array, times: TimeReader, lists: dict[str, pa.Array]
) -> tuple[pa.Array, ...]:
    """The column in the form that its part needs; for times, both readings.

    ``lists`` keeps a batch's parsed columns of lists, of which each class takes an item.
    """
    if field.kind == "time":
        return times.read(raw)
    if field.item is not None:
        if field.name not in lists:
            lists[field.name] = values.as_lists(raw)
        raw = values.item_of(lists[field.name], field.item)
    if field.kind != "feature":
        return (_TIDY[field.kind](raw),)
    if pa.types.is_duration(raw.type):  # of which DuckDB would keep only the number
        return (
            pa.array(raw.to_pandas().map(str, na_action="ignore"), pa.string(), from_pandas=True),
        )
    return (raw.dictionary_decode() if pa.types.is_dictionary(raw.type) else raw,)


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
