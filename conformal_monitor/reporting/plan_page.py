"""The page of ``plan``: the front, the regime boundary and the pricing regions."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Floats
from conformal_monitor.core.wording import NOTHING, kpi_title, percent
from conformal_monitor.reporting import plan_wording as words
from conformal_monitor.reporting.charts import Axis, Chart, Point, Style
from conformal_monitor.reporting.layout import Cell, PageTable, render

_MOST_DOTS = 2_500
_MOST_ROWS = 200
_MOST_UNFOLDED = 10
_MOST_POLYGONS = 5
_CAPTION_SIZE = (0.18, 0.05)  # of a drawing's width and height
_PIECES_OF_AN_EDGE = 24


@dataclass(frozen=True)
class _Mark:
    name: str
    entry: Json


def plan_page(name: str, plan: Json, swept: pd.DataFrame) -> str:
    """``plan`` is what ``plan --json`` prints, and ``swept`` has a row for every setting."""
    cloud = swept.iloc[words.spread_out(range(len(swept)), _MOST_DOTS)]
    front = [_Mark(str(number), entry) for number, entry in enumerate(plan["front"], 1)]
    front = words.spread_out(front, _MOST_ROWS)
    own = [_Mark(key, plan[key]) for key in ("current", "best") if plan[key]]
    charts = list(_front_charts(plan, cloud, front, own))
    binary = len(plan["classes"]) == 2
    if binary:
        charts.append(_regime_chart(plan, cloud, front, own))
    priced = [m for m in _leading(front) if binary and m.entry["polygon"]["vertices"]]
    priced = own + words.spread_out(priced, _MOST_POLYGONS - len(own) + 1) if binary else []
    in_view = plan["best"] or plan["current"]
    return render(
        "plan.html",
        name=name,
        plan=plan,
        words=words,
        in_view=in_view,
        charts=charts,
        settings=_settings_grid(plan, own, front),
        polygons=_pricing_charts(plan, priced),
        actions=_actions_grid(in_view["pricing"]) if in_view and in_view["pricing"] else None,
    )


def _leading(front: list[_Mark]) -> list[_Mark]:
    """Those that the table shows unfolded."""
    return words.spread_out(front, _MOST_UNFOLDED)


def _title(key: str) -> str:
    name, by_class, label = key.partition(":")
    return kpi_title(name, label if by_class else None)


def _axis(key: str, values: "pd.Series[float]", title: str = "") -> Axis:
    known = values.dropna().tolist()
    return Axis.around(known, title=title) if key == "cost" else Axis.of_rates(known, title)


def _tip(plan: Json, mark: _Mark) -> str:
    rates = mark.entry["rates"]
    lines = [f"{_title(k)} {words.figure(k, rates[k])}" for k in words.shown_kpis(plan, mark.entry)]
    return "\n".join([f"{mark.name}: alpha {words.by_class(mark.entry['alpha'])}", *lines])


def _mark(chart: Chart, plan: Json, marks: list[_Mark], points: list[Point], style: Style) -> None:
    known = [(m, x, y) for m, (x, y) in zip(marks, points, strict=True) if None not in (x, y)]
    chart.dots([(x, y) for _, x, y in known], style)
    for mark, x, y in known:
        chart.tip(x, _tip(plan, mark), y)
    if style == "outside":
        _name_marks(chart, sorted((x, y, mark.name) for mark, x, y in known if y is not None))


def _name_marks(chart: Chart, marks: list[tuple[float, float, str]]) -> None:
    """Two names that would overlap become one caption, in their order from the left."""
    if len(marks) == 2:
        (x0, y0, left), (x1, y1, right) = marks
        across, up = chart.x.share(x1) - chart.x.share(x0), chart.y.share(y1) - chart.y.share(y0)
        if across < _CAPTION_SIZE[0] and abs(up) < _CAPTION_SIZE[1]:
            marks = [(x0, max(y0, y1), f"{left}, {right}")]
    for x, y, name in marks:
        chart.caption(x, y, name)


def _front_charts(
    plan: Json, cloud: pd.DataFrame, front: list[_Mark], own: list[_Mark]
) -> Iterator[Chart]:
    across, *others = [goal["kpi"] for goal in plan["goals"]]
    for up in others or [next(key for key in ("deferral", "wrong_singleton") if key != across)]:
        named = pd.DataFrame([mark.entry["rates"] for mark in front + own], dtype=float)
        extent = pd.concat([cloud, named])
        chart = Chart(
            f"{_title(up)} against {_title(across).lower()}",
            _axis(across, extent[across], _title(across)),
            _axis(up, extent[up]),
        )
        chart.dots(cloud[[across, up]].dropna().to_numpy().tolist(), "other")
        for marks, style in ((front, "main"), (own, "outside")):
            points = [(mark.entry["rates"][across], mark.entry["rates"][up]) for mark in marks]
            _mark(chart, plan, marks, points, style)  # type: ignore[arg-type]
        yield chart


def _regime_chart(plan: Json, cloud: pd.DataFrame, front: list[_Mark], own: list[_Mark]) -> Chart:
    first, second = plan["classes"]
    points = cloud[[f"threshold:{first}", f"threshold:{second}"]].to_numpy()
    shown = np.vstack([points, *(list(mark.entry["threshold"].values()) for mark in own)])
    # Each axis reaches the boundary, even if no setting does.
    x = Axis.around([*shown[:, 0], 1 - shown[:, 1].mean()], title=f"Threshold of class {first}")
    y = Axis.around([*shown[:, 1], 1 - shown[:, 0].mean()])
    chart = Chart("The regime boundary", x, y, f"threshold of class {second}")
    chart.line([(at, 1 - at) for at in (max(x.low, 1 - y.high), min(x.high, 1 - y.low))], "limit")
    chart.dots(points.tolist(), "other")
    for marks, style in ((front, "main"), (own, "outside")):
        places = [tuple(mark.entry["threshold"].values()) for mark in marks]
        _mark(chart, plan, marks, places, style)  # type: ignore[arg-type]
    _name_regimes(chart, shown)
    return chart


def _name_regimes(chart: Chart, points: Floats) -> None:
    """Each name goes where its side of the boundary is emptiest."""
    low, high = np.array([[chart.x.low, chart.y.low], [chart.x.high, chart.y.high]])
    spots = np.array(list(product(np.linspace(0.1, 0.85, 6), np.linspace(0.04, 0.92, 6))))
    beyond = ((low + spots * (high - low)).sum(axis=1) - 1) / np.hypot(*(high - low))
    free = np.linalg.norm(spots[:, None] - (points - low) / (high - low), axis=2).min(axis=1)
    for name, side in (("rejection", -1), ("hedging", 1)):
        if (side * beyond).max() > 0:
            middle = spots[np.minimum(free, side * beyond).argmax()]
            x, y = low + (middle - np.divide(_CAPTION_SIZE, 2)) * (high - low)
            chart.caption(x, y, name)


def _pricing_charts(plan: Json, marks: list[_Mark]) -> list[Chart]:
    """A chart for each setting, on common logarithmic axes."""
    costs = plan["costs"] or {}
    yours = []
    if "false_negative" in costs and costs["deferral"]:
        yours = [[costs[k] / costs["false_positive"] for k in ("false_negative", "deferral")]]
    corners = [corner for mark in marks for corner in mark.entry["polygon"]["vertices"]]
    x_axis, y_axis = (
        _log_axis([point[at] for point in corners], [point[at] for point in yours], *shape)
        for at, shape in enumerate([(-2, 2, "Cost of a false negative"), (-3, 1, "")])
    )
    charts = []
    for mark in marks:
        vertices = mark.entry["polygon"]["vertices"]
        name = f"Setting {mark.name}" if mark.name.isdigit() else mark.name.title()
        title = f"{name}: defers {percent(mark.entry['rates']['deferral'])}"
        chart = Chart(title, x_axis, y_axis, "cost of a deferral")
        if vertices:
            chart.area(_on_log_axes(vertices), "main")
        else:
            chart.caption(x_axis.low, y_axis.low, "optimal at no costs")
        chart.dots(np.log10(yours).tolist(), "outside")
        chart.tip(x_axis.low, f"{_tip(plan, mark)}\n{mark.entry['polygon']['extent'].capitalize()}")
        charts.append(chart)
    return charts


def _log_axis(values: list[float], kept: list[float], least: int, most: int, title: str) -> Axis:
    """Whole decades around the values, from ``least`` to ``most`` unless ``kept`` lies outside."""
    logs = [*np.log10(np.clip(values, 10.0**least, 10.0**most)), *np.log10(kept), -1, 0]
    low, high = int(np.floor(min(logs))), int(np.ceil(max(logs)))
    decades = range(low, high + 1, 1 + (high - low) // 7)
    return Axis(low, high, tuple((decade, f"{10.0**decade:g}") for decade in decades), title)


def _on_log_axes(vertices: list[list[float]]) -> list[Point]:
    """The outline in short pieces, as straight edges bend on logarithmic axes."""
    near_start = np.geomspace(1e-6, 0.5, _PIECES_OF_AN_EDGE)
    shares = np.concatenate([[0], near_start, 1 - near_start[::-1]])[:, None]
    edges = [a + shares * (b - a) for a, b in pairwise(np.array([*vertices, vertices[0]]))]
    return [(x, y) for x, y in np.log10(np.maximum(np.vstack(edges), 1e-12)).tolist()]


def _settings_grid(plan: Json, own: list[_Mark], front: list[_Mark]) -> PageTable:
    leading = _leading(front)
    marks = own + leading + [mark for mark in front if mark not in leading]
    keys = words.shown_kpis(plan, marks[0].entry)
    binary = len(plan["classes"]) == 2
    rows = []
    for mark in marks:
        entry = mark.entry
        cells = [
            Cell(mark.name, "" if entry["within_budgets"] else "over budget"),
            Cell(words.by_class(entry["alpha"]), f"delta {words.by_class(entry['delta'])}"),
        ]
        for key in keys:
            envelope = " to ".join(map(percent, entry["envelopes"].get(key) or ()))
            cells.append(Cell(words.figure(key, entry["rates"][key]), envelope))
        rows.append([*cells, Cell(entry["regime"] if binary else words.lowest_coverage(entry))])
    alpha = "Alpha of {}, {}".format(*plan["classes"]) if binary else "Alpha"
    columns = ["Setting", alpha, *map(_title, keys), "Regime" if binary else "Lowest coverage"]
    return PageTable(columns, rows, len(own + leading))


def _actions_grid(pricing: Json) -> PageTable:
    rows = [
        [
            Cell(region["region"]),
            Cell(f"{region['rows']:,}"),
            Cell(region["action"], f"adds {region['cost']:.4g} a case"),
            Cell(region["best_action"], f"adds {region['best_cost']:.4g} a case", "drift")
            if region["best_action"] != region["action"]
            else Cell("the same" if region["rows"] else NOTHING),
        ]
        for region in pricing["regions"]
    ]
    return PageTable(["Region", "Rows", "Action", "Cheapest action"], rows)
