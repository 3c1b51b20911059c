"""Accumulating bets over windows.

One unit of money is staked, a little in every window, on "the change starts now". Each bet
multiplies its money by a factor whose mean is at most 1 while its hypothesis holds. By Ville's
inequality the chance that bets ever hold 1 / level is at most ``level`` times all that is ever
staked on them. How a window's stake is divided among the bets may change from window to window.
"""

import base64
import math
import zlib
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats, Ints

_HORIZON = 50  # half of the money is staked on the first so many windows
_NOTHING = -1e30
_FIELDS = {"log_wealth": "<f4", "best": "<f4", "onset": "<i8", "marked": "<i8", "cases": "<i8"}


Steps = TypeVar("Steps", int, Ints)


def unstaked(step: Steps) -> Any:
    """The money that is left after ``step`` windows."""
    return _HORIZON / (step + _HORIZON)


def stake(step: Steps) -> Any:
    """The money staked on the window that follows ``step`` earlier ones."""
    return unstaked(step) - unstaked(step + 1)


def evidence(log_wealth: float, step: int, level: float) -> float:
    """Wealth plus unstaked money as log10, scaled to reach ``1 / level`` just when wealth does."""
    left = unstaked(step)
    return float(np.logaddexp(math.log(left), log_wealth + math.log1p(-level * left))) / math.log(
        10
    )


@dataclass(frozen=True)
class Run:
    """The windows on which a bet has won: ``marked`` of their ``cases`` went its way."""

    row: int
    onset: int
    marked: int
    cases: int


class Wealth:
    """The money of a table of bets: a row for each kind of change, a column for each size."""

    def __init__(self, rows: int, sizes: int) -> None:
        shape = (rows, sizes)
        # Single precision, in memory too, so that a stored state resumes bit for bit.
        self.log_wealth = np.full(shape, _NOTHING, dtype=np.float32)
        self.best = np.zeros(shape, dtype=np.float32)  # the log factor of the best run up to now
        self.onset, self.marked, self.cases = np.zeros((3, *shape), dtype=np.int64)

    def bet(
        self, window: int, log_stakes: Floats, log_factors: Floats, marked: Ints, cases: Ints
    ) -> None:
        going = self.best > 0
        grown = np.logaddexp(self.log_wealth, log_stakes) + log_factors
        self.log_wealth = grown.astype(np.float32)
        self.best = (going * self.best + log_factors).astype(np.float32)
        self.onset = np.where(going, self.onset, window)
        self.marked = going * self.marked + marked[:, None]
        self.cases = going * self.cases + cases[:, None]

    def by_row(self) -> Floats:
        return np.asarray(np.logaddexp.reduce(self.log_wealth, axis=1, dtype=np.float64))

    def total(self) -> float:
        most = self.log_wealth.max()
        return float(most) + math.log(np.exp(self.log_wealth - most).sum())

    def run(self, row: int | None = None) -> Run:
        """The best run of a row, by default of the richest."""
        row = int(self.by_row().argmax()) if row is None else row
        at = row, int(self.best[row].argmax())
        return Run(row, int(self.onset[at]), int(self.marked[at]), int(self.cases[at]))

    def forget(self, row: int) -> None:
        self.log_wealth[row], self.best[row] = _NOTHING, 0

    def state(self) -> Json:
        return {name: encode(getattr(self, name), kind) for name, kind in _FIELDS.items()}

    def restore(self, state: Json, stored_rows: list[int | None] | None = None) -> None:
        """``stored_rows`` says where each row is in the state; None marks a new bet."""
        for name, kind in _FIELDS.items():
            own = getattr(self, name)
            stored = decode(state[name], kind).reshape(-1, own.shape[1])
            if stored_rows is None:
                own[:] = stored.reshape(own.shape)
            for row, source in enumerate(stored_rows or ()):
                if source is not None:
                    own[row] = stored[source]


def encode(values: NDArray[Any], kind: str = "<i8") -> str:
    return base64.b64encode(zlib.compress(values.astype(kind).tobytes(), 1)).decode()


def decode(text: str, kind: str = "<i8") -> NDArray[Any]:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype=kind).copy()
    except zlib.error as error:
        raise ValueError(str(error)) from error
