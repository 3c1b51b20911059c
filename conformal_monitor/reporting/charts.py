"""Charts as inline SVG.

A charting library's script alone would outweigh the whole page. The drawing stretches to any
width, and its labels are HTML laid over it, so that they keep their size on a phone.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal, Self

from conformal_monitor.core.wording import level

# Each has its look in page.css, and no two differ by colour alone.
Style = Literal[
    "main",
    "other",
    "envelope",
    "outside",
    "missed",
    "limit",
    "version",
    "onset",
    "drift",
    "breach",
    "estimate",
]
Point = tuple[float, float | None]

_SIZE = 1000
_LETTER = 0.025  # of a drawing's width, on a phone


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]
    title: str = ""

    @classmethod
    def around(
        cls,
        values: Iterable[float],
        label: Callable[[float], str] = "{:,g}".format,
        title: str = "",
    ) -> Self:
        """The round range that holds the values."""
        finite = [value for value in values if math.isfinite(value)] or [0, 1]
        low, high = min(finite), max(finite)
        step = round_step(high - low or abs(high) or 1, 4)
        first = math.floor(low / step + 1e-9)
        last = max(math.ceil(high / step - 1e-9), first + 1)
        at = [round(count * step, 12) for count in range(first, last + 1)]
        return cls(at[0], at[-1], tuple((value, label(value)) for value in at), title)

    @classmethod
    def of_rates(cls, rates: Iterable[float], title: str = "") -> Self:
        shown = list(rates) or [0, 1]
        # A margin keeps a flat series from filling the chart with noise.
        ends = max(0, min(shown) - 0.004), min(1, max(shown) + 0.004)
        return cls.around(ends, level, title)

    def share(self, value: float) -> float:
        """How far along the axis a value lies; one beyond its ends stays at the edge."""
        return min(max((value - self.low) / (self.high - self.low), 0), 1)


def round_step(extent: float, most_steps: int) -> float:
    least = extent / most_steps
    unit = 10.0 ** math.floor(math.log10(least))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least * (1 - 1e-9))


@dataclass(frozen=True)
class Caption:
    """Text over the drawing, at shares of its width and height."""

    x: float
    y: float
    text: str
    style: str


@dataclass
class Chart:
    """Later layers cover earlier ones. A point whose y is None leaves a gap."""

    title: str
    x: Axis
    y: Axis
    note: str = ""
    paths: list[tuple[str, str]] = field(default_factory=list)
    captions: list[Caption] = field(default_factory=list)
    tips: list[tuple[float, float | None, str]] = field(default_factory=list)
    _named: list[tuple[float, float]] = field(default_factory=list)

    def line(self, points: Iterable[Point], style: Style = "main") -> None:
        runs = groupby(points, key=lambda point: point[1] is not None)
        drawn = ["L".join(self._at(*point) for point in run) for known, run in runs if known]
        self._add(f"line {style}", (f"M{run}h0" for run in drawn))

    def dots(self, points: Iterable[Point], style: Style = "main") -> None:
        self._add(f"dots {style}", (f"M{self._at(x, y)}h0" for x, y in points if y is not None))

    def boxes(self, boxes: Iterable[tuple[float, float, float, float]], style: Style) -> None:
        """Rectangles (left, right, bottom, top): bars, or the steps of a band."""
        self._add(f"boxes {style}", (self._box(*box) for box in boxes))

    def strip(self, spans: Iterable[tuple[float, float]], height: float, style: Style) -> None:
        """Spans along the bottom edge. ``height`` is a share of the drawing's."""
        top = self.y.low + height * (self.y.high - self.y.low)
        self._add(f"strip {style}", (self._box(*span, self.y.low, top) for span in spans))

    def area(self, corners: Iterable[Point], style: Style) -> None:
        self._add(f"boxes {style}", ["M", "L".join(self._at(*corner) for corner in corners), "Z"])

    def uprights(
        self, marks: Sequence[tuple[float, str]], style: Style, *, named_before: bool = False
    ) -> None:
        """Vertical lines, each named beside its top unless an earlier name is in the way."""
        self._add(
            f"line {style}",
            (f"M{self._at(x, self.y.low)}L{self._at(x, self.y.high)}" for x, _ in marks),
        )
        for x, text in marks:
            at, width = self.x.share(x), _LETTER * len(text)
            before = at - width > -0.15 if named_before else at + width > 1.08
            start, end = (at - width, at) if before else (at, at + width)
            if text and all(end <= left or right <= start for left, right in self._named):
                self._named.append((start, end))
                side = " before" if before else ""
                self.captions.append(Caption(at, 1, text, f"above {style}{side}"))

    def caption(self, x: float, y: float, text: str, style: Style = "limit") -> None:
        """Text whose lower left corner is at the point."""
        self.captions.append(Caption(self.x.share(x), self.y.share(y), text, f"inside {style}"))

    def tip(self, x: float, text: str, y: float | None = None) -> None:
        """Shown when the pointer is nearest to ``x``, or to the point if ``y`` is given."""
        height = None if y is None else round(self.y.share(y), 4)
        self.tips.append((round(self.x.share(x), 4), height, text))

    def _add(self, style: str, pieces: Iterable[str]) -> None:
        if path := "".join(pieces):
            self.paths.append((style, path))

    def _box(self, x0: float, x1: float, y0: float, y1: float) -> str:
        return f"M{self._at(x0, y0)}L{self._at(x0, y1)}L{self._at(x1, y1)}L{self._at(x1, y0)}Z"

    def _at(self, x: float, y: float | None) -> str:
        assert y is not None
        return f"{self.x.share(x) * _SIZE:.1f} {(1 - self.y.share(y)) * _SIZE:.0f}"
