"""Windows as a tidy table: a row for each model, window and KPI, with the same columns always."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from conformal_monitor.core.history import History, WindowRecord
from conformal_monitor.core.kpi import KPI

_TIME = pa.timestamp("ms", "UTC")
SCHEMA = pa.schema(
    {
        "model": pa.string(),
        "window": pa.int64(),
        "start": _TIME,
        "end": _TIME,
        "start_row": pa.int64(),
        "end_row": pa.int64(),
        "version": pa.int64(),
        "status": pa.string(),
        "rows": pa.int64(),
        "labelled": pa.int64(),
        "kpi": pa.string(),
        "class": pa.string(),
        "cases": pa.int64(),
        **dict.fromkeys(("rate", "expected", "low", "high", "promise", "estimated"), pa.float64()),
    }
)
_OVERALL = [KPI(name) for name in ("singleton", "deferral", "wrong_singleton")]
# What a spreadsheet would run. A signed number, such as the class -1, is not among it.
_FORMULA = re.compile(r"[=@\t\r]|[+-](?![\d.]+$)")


def write_windows(histories: Iterable[History], path: Path, *, as_csv: bool) -> int:
    """Holds one model in memory at a time. Returns the number of windows."""
    windows = 0
    open_writer = pyarrow.csv.CSVWriter if as_csv else pyarrow.parquet.ParquetWriter
    with open_writer(str(path), SCHEMA) as writer:
        for history in histories:
            rows = [row for record in history.windows for row in _rows(history.name, record)]
            for row in rows if as_csv else ():
                row.update({key: _inert(row[key]) for key in ("model", "class")})
            writer.write_table(pa.Table.from_pylist(rows, SCHEMA))
            windows += len(history.windows)
    return windows


def _rows(name: str, record: WindowRecord) -> Iterator[dict[str, Any]]:
    """A window that several versions served has rows for each of them."""
    span: dict[str, Any] = {"start_row": record.start, "end_row": record.end}
    if isinstance(record.start, str) and isinstance(record.end, str):
        start, end = map(datetime.fromisoformat, (record.start, record.end))
        span = {"start": start, "end": end}
    for part in record.parts:
        verdict, rule = part.verdict, part.verdict.audit.rule
        window = {
            "model": name,
            "window": record.number,
            **span,
            "version": part.version,
            "status": verdict.status.value,
            "rows": verdict.counts.rows,
            "labelled": verdict.counts.labelled,
        }
        kpis = [*(KPI("coverage", label) for label in rule.classes), *_OVERALL]
        estimated = verdict.estimated.rates if verdict.estimated else {}
        for found in verdict.audit.compare(verdict.table, kpis, variation=verdict.unit.variation):
            label, cases = found.kpi.label, found.total
            yield window | {
                "kpi": found.kpi.name,
                "class": None if label is None else str(label),
                "cases": cases,
                "rate": verdict.table.rate(found.kpi),
                "expected": found.expected,
                "low": found.low / cases if cases else None,
                "high": found.high / cases if cases else None,
                "promise": None if label is None else rule.promises.get(label),
                "estimated": estimated.get(found.kpi.key),
            }


def _inert(text: str | None) -> str | None:
    return f"'{text}" if text is not None and _FORMULA.match(text) else text
