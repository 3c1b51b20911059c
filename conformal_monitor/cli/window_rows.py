"""A window as one line of at most 80 columns, or as JSON."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from conformal_monitor.core.estimate import ASSUMPTION
from conformal_monitor.core.formats import Json
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.core.wording import moment, percent, shortened

if TYPE_CHECKING:
    from conformal_monitor.core.history import WindowRecord

_LINE = "{:>6}  {:<16} {:>7} {:>7} {:<21} {:>8}  {}"


def header(record: "WindowRecord") -> str:
    classes, coverage = record.verdict.table.classes, " lowest coverage"
    if len(classes) == 2:
        names = [str(label) for label in classes]
        prefix = "cover " if max(map(len, names)) <= 4 else "cov "
        coverage = " ".join(f"{prefix + shortened(name, 6):>10}" for name in names)
    until = until_title([record])
    return _LINE.format("window", until, "rows", "version", coverage, "deferral", "status")


def until_title(records: "Sequence[WindowRecord]") -> str:
    return "until (UTC)" if any(isinstance(record.end, str) for record in records) else "until"


def row(record: "WindowRecord") -> str:
    verdict = record.verdict
    return _LINE.format(
        record.number,
        moment(record.end),
        short_count(record.rows),
        record.version,
        _coverage(record),
        _rate(verdict.table.rate("deferral")),
        status_word(verdict.status),
    )


def status_word(status: str) -> str:
    """Capitals stand out where there is no colour."""
    return status.upper() if status in TROUBLE else str(status)


def as_json(record: "WindowRecord") -> Json:
    verdict = record.verdict
    return {
        "window": record.number,
        "start": record.start,
        "end": record.end,
        "rows": record.rows,
        "labelled": record.labelled,
        "version": record.version,
        "status": str(verdict.status),
        "coverage": {str(label): rate for label, rate in verdict.coverage.items()},
        "deferral": verdict.table.rate("deferral"),
        "estimated": verdict.estimated and verdict.estimated.to_dict() | {"assumes": ASSUMPTION},
        "unit": verdict.unit.name,
        "onset": verdict.onset,
        "explanation": verdict.explanation,
        "notices": list(dict.fromkeys([*record.notices, *verdict.notices])),
    }


def _coverage(record: "WindowRecord") -> str:
    coverage = record.verdict.coverage
    if len(coverage) == 2:
        return " ".join(f"{_rate(rate):>10}" for rate in coverage.values())
    seen = {label: rate for label, rate in coverage.items() if rate is not None}
    if not seen:
        return f" {_rate(None)}"
    lowest = min(seen, key=seen.__getitem__)
    return f"{_rate(seen[lowest]):>7} ({shortened(lowest, 11)})"


def _rate(rate: float | None) -> str:
    return "no data" if rate is None else percent(rate)


def short_count(count: int) -> str:
    if count < 10**6:
        return f"{count:,}"
    return f"{count / 1e6:.1f}M" if count < 10**9 else f"{count / 1e9:.1f}B"
