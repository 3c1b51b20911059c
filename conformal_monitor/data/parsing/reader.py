"""What every reader offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from conformal_monitor.data.query.columns import fold_name

BATCH_ROWS = 2**17
HEADER_SEARCH_ROWS = 100


@dataclass(frozen=True)
class Reading:
    """How to read, and a place for what the user should hear about it."""

    expected: Sequence[str] = ()
    encoding: str | None = None
    sheet: str | None = None
    growing: bool = False  # whether a half-written last line is to be expected
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def recognised(self, cells: Sequence[str]) -> int:
        """How many expected names are among ``cells``."""
        folded = {fold_name(cell) for cell in cells if len(cell) < 200}
        return sum(fold_name(name) in folded for name in self.expected)


class Reader(ABC):
    """Named columns. If not ``typed``, every cell is text whatever it means."""

    origin: str
    names: list[str]
    typed = True
    is_ordered = True
    blurs_gaps = False  # whether an empty cell is all that it has for a gap

    @abstractmethod
    def batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        """The named columns, a batch of rows at a time."""

    def is_quoted(self, name: str) -> bool:
        """Whether an untyped column that was read is known to hold text, not numbers."""
        return False


def find_header(rows: Sequence[Sequence[str]], reading: Reading) -> tuple[tuple[int, ...], int]:
    """How convincing the best header among ``rows`` is, and its index."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(filter(None, filled), key=lambda n: (filled.count(n), n), default=0)
    merits = [
        (reading.recognised(row), min(count, usual))
        for row, count in zip(rows, filled, strict=True)
    ]
    best = max(merits, default=(0, 0))
    return best, merits.index(best) if merits else 0


def text_columns(rows: Sequence[Sequence[str | None]], width: int) -> list[pa.Array]:
    return [pa.array([row[at] for row in rows], pa.string()) for at in range(width)]
