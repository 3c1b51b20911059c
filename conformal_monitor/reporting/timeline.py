"""KPIs and evidence over the windows, with onsets, alerts and versions marked."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from conformal_monitor.core import wording
from conformal_monitor.core.estimate import ASSUMPTION
from conformal_monitor.core.history import History, WindowRecord
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.verdict import Status
from conformal_monitor.reporting.charts import Axis, Chart, Point, round_step
from conformal_monitor.reporting.period import PRICES, Period, promise_for
from conformal_monitor.reporting.tables import counts_behind, title_of

_Trouble = Literal["drift", "breach"]

_MOST_POINTS = 125
_MOST_DOTS = 60
# More lines than this would hide the data that they annotate.
_MOST_MARKED_ALERTS = 8
_MOST_MARKED_VERSIONS = 48
_MOST_NAMED_ALERTS = 4
# Of a chart's height. The two differ by more than colour.
_STRIPS: dict[_Trouble, float] = {"drift": 0.025, "breach": 0.07}
_LEGEND = {
    "line main": "observed",
    "line other": "frozen rule",
    "line estimate": "estimated, with the rows that lack a label",
    "boxes estimate": "its range",
    "boxes envelope": "envelope",
    "dots outside": "outside it",
    "line limit": "promise, alarm",
    "line onset": "onset",
    "line drift": "drift alert",
    "line breach": "breach alert",
    "strip drift": "in drift",
    "strip breach": "in breach",
    "line version": "new version",
}
_TESTS = {"breach": "a promise is broken", "drift": "the data changed"}


@dataclass(frozen=True)
class Timeline:
    title: str
    remark: str
    charts: list[Chart]

    @property
    def legend(self) -> list[tuple[str, str]]:
        drawn = {style for chart in self.charts for style, _ in chart.paths}
        return [(style, meaning) for style, meaning in _LEGEND.items() if style in drawn]


def timeline(
    history: History,
    title: str,
    first: int,
    classes: Sequence[Label],
    frozen: History | None = None,
    *,
    coverage_only: bool = False,
) -> Timeline:
    """From window ``first`` on. ``frozen`` adds what the first rule alone would have done."""
    records = [record for record in history.windows if record.number >= first]
    pooled = math.ceil(len(records) / _MOST_POINTS)
    periods = _periods(records, pooled)
    others = [] if frozen is None else [r for r in frozen.windows if r.number >= first]
    frame = _Frame(history, records)
    kpis = [*(KPI("coverage", label) for label in classes), *(() if coverage_only else PRICES)]
    charts = [_kpi_chart(frame, kpi, periods, _periods(others, pooled)) for kpi in kpis]
    if not coverage_only:
        charts += [_evidence_chart(frame, test, periods) for test in ("breach", "drift")]
    remark = f"Each point pools up to {pooled} windows." if pooled > 1 else ""
    if any(record.verdict.estimated for record in records):
        remark += f" Observed figures are those of the labels so far. {ASSUMPTION}"
    return Timeline(title, remark.strip(), charts)


def _periods(records: list[WindowRecord], size: int) -> list[Period]:
    """Runs of at most ``size`` windows, none across a change of baseline."""
    periods = []
    for baseline, grouped in groupby(records, key=lambda record: record.parts[0].baseline):
        run = list(grouped)
        pieces = math.ceil(len(run) / size)
        ends = [len(run) * piece // pieces for piece in range(pieces + 1)]
        periods += [Period.of(run[start:end], baseline) for start, end in pairwise(ends)]
    return periods


class _Frame:
    """What every chart of a timeline shares: the axis of windows, and the marks on it."""

    def __init__(self, history: History, records: list[WindowRecord]) -> None:
        first, last = records[0].number, records[-1].number
        step = max(1, int(round_step(last - first + 1, 7)))
        ticks = tuple((n, str(n)) for n in range(-(-first // step) * step, last + 1, step))
        title = "window"
        if isinstance(records[0].start, str):
            title += f" ({wording.span(records[0].start, records[-1].end)})"
        self.axis = Axis(first - 0.5, last + 0.5, ticks, title)
        self.versions = [
            (b.first_window - 0.5, "rebaseline" if b.version == a.version else f"v{b.version}")
            for a, b in pairwise(history.baselines[n] for n in sorted(history.baselines))
            if first < b.first_window <= last + 1
        ]
        self.onsets: dict[int, float] = {}
        self.alerts: list[tuple[_Trouble, float, float]] = []
        for (baseline, status), grouped in groupby(
            (r for r in history.windows if r.verdict.status != Status.NO_DATA),
            key=lambda record: (record.parts[0].baseline, record.verdict.status.value),
        ):
            run = list(grouped)
            if (status == "drift" or status == "breach") and run[-1].number >= first:
                self.alerts.append((status, run[0].number - 0.5, run[-1].number + 0.5))
                self.onsets[baseline] = (run[-1].verdict.onset or run[0].number) - 0.5

    def mark(self, chart: Chart) -> None:
        """Newest first, since those get the room for their names."""
        y, alerts = chart.y, self.alerts
        few = len(alerts) <= _MOST_MARKED_ALERTS
        for status, height in _STRIPS.items():
            spans = [(start, end) for kind, start, end in alerts if kind == status]
            if few:
                chart.boxes([(start, end, y.low, y.high) for start, end in spans], status)
            else:
                chart.strip(spans, height, status)
        if len(self.versions) <= _MOST_MARKED_VERSIONS:
            chart.uprights(self.versions[::-1], "version")
        if not few:
            return
        for status, start, _ in alerts[::-1]:
            if start >= self.axis.low:
                name = status if len(alerts) <= _MOST_NAMED_ALERTS else ""
                chart.uprights([(start, name)], status, named_before=True)
        chart.uprights([(x, "") for x in self.onsets.values() if x >= self.axis.low], "onset")


def _kpi_chart(frame: _Frame, kpi: KPI, periods: list[Period], frozen: list[Period]) -> Chart:
    known = [p for p in periods if kpi.label is None or kpi.label in p.table.classes]
    found = [(period, period.compare(kpi)) for period in known]
    band = [
        (p.first - 0.5, p.last + 0.5, c.low / c.total, c.high / c.total)
        for p, c in found
        if c.total
    ]
    points = [(_middle(period), comparison.rate) for period, comparison in found]
    others = [(_middle(period), period.table.rate(kpi)) for period in frozen]
    promises = [(p, promise_for(p.audit, kpi)) for p in known]
    limit = [(x, promise) for p, promise in promises for x in (p.first - 0.5, p.last + 0.5)]
    rates = [y for _, y in (*points, *others, *limit) if y is not None]
    estimates = [(period, _estimate(period, kpi)) for period in known]
    ranges = [(p.first - 0.5, p.last + 0.5, own[1], own[2]) for p, own in estimates if own]
    rates += [end for box in (*band, *ranges) for end in box[2:]]
    note = "of all cases" if kpi.label is None else ""
    chart = Chart(
        title_of(kpi), frame.axis, Axis.of_rates(rates), note if band or ranges else "no data"
    )
    chart.boxes(band, "envelope")
    chart.boxes(ranges, "estimate")
    frame.mark(chart)
    chart.line(limit, "limit")
    chart.line(
        [(_middle(period), own[0] if own else None) for period, own in estimates], "estimate"
    )
    chart.line(others, "other")
    _series(chart, points)
    chart.dots([(_middle(p), c.rate) for p, c in found if not c.inside], "outside")
    for (period, comparison), (_, own) in zip(found, estimates, strict=True):
        guess = "\nEstimated {} ({} to {})".format(*map(wording.percent, own)) if own else ""
        chart.tip(_middle(period), f"{_heading(period)}\n{counts_behind(comparison)}{guess}")
    return chart


def _estimate(period: Period, kpi: KPI) -> tuple[float, ...] | None:
    """The rate and its range, averaged by rows; None unless some window has an estimate of it."""
    verdicts, figures, rows = [part.verdict for part in period.parts], [], []
    if not any(v.estimated and kpi.key in v.estimated.ranges for v in verdicts):
        return None
    for verdict in verdicts:
        estimated = verdict.estimated
        rate = estimated.rates[kpi.key] if estimated else verdict.table.rate(kpi)
        if rate is not None:
            figures.append((rate, *(estimated.ranges[kpi.key] if estimated else (rate, rate))))
            rows.append(verdict.counts.rows)
    return tuple(np.average(figures, axis=0, weights=rows).tolist())


def _evidence_chart(frame: _Frame, test: str, periods: list[Period]) -> Chart:
    nearest = [_nearest_to_alarm(test, period) for period in periods]
    peaks, alarms = [peak for peak, _ in nearest], [alarm for _, alarm in nearest]
    top = math.ceil(min(max(*peaks, max(alarms) + 0.7), max(alarms) + 3))
    bottom = math.floor(max(min(*peaks, -0.01), -2))
    powers = [p for p in range(bottom, top + 1) if top - bottom <= 5 or p % 2 == 0]
    y = Axis(bottom, top, tuple((power, _odds(power)) for power in powers))
    note = f"odds, drawn up to {_odds(top)}" if max(peaks) > top else "odds"
    chart = Chart(f"Evidence that {_TESTS[test]}", frame.axis, y, note)
    frame.mark(chart)
    pairs = list(zip(periods, alarms, strict=True))
    chart.line(((x, a) for p, a in pairs for x in (p.first - 0.5, p.last + 0.5)), "limit")
    chart.caption(frame.axis.low, alarms[0], "alarm")
    _series(chart, list(_by_baseline(periods, peaks)))
    for (period, alarm), peak in zip(pairs, peaks, strict=True):
        text = f"Odds {_odds(peak)} to 1, alarm at {_odds(alarm)}"
        chart.tip(_middle(period), f"{_heading(period)}\n{text}")
    return chart


def _nearest_to_alarm(test: str, period: Period) -> tuple[float, float]:
    """One window's evidence with its own alarm, which can step within a period."""
    pairs = (
        (v.drift_evidence, v.drift_alarm)
        if test == "drift"
        else (v.breach_evidence, v.breach_alarm)
        for v in (part.verdict for part in period.parts)
    )
    return max(pairs, key=lambda pair: pair[0] - pair[1])


def _by_baseline(periods: list[Period], values: list[float]) -> Iterator[Point]:
    """With a gap wherever the evidence starts afresh."""
    for before, period, value in zip([None, *periods], periods, values, strict=False):
        if before is not None and before.parts[0].baseline != period.parts[0].baseline:
            yield period.first, None
        yield _middle(period), value


def _series(chart: Chart, points: list[Point]) -> None:
    chart.line(points)
    known = [False, *(y is not None for _, y in points), False]
    alone = [point for at, point in enumerate(points) if not (known[at] or known[at + 2])]
    chart.dots(points if len(points) <= _MOST_DOTS else alone)


def _middle(period: Period) -> float:
    return (period.first + period.last) / 2


def _heading(period: Period) -> str:
    span = wording.span(period.records[0].start, period.records[-1].end)
    status = period.verdict.status.replace("_", " ")
    return f"{period.title}: {status}\n{span[0].upper()}{span[1:]}"


def _odds(power: float) -> str:
    if not -5 < power < 5.9:
        return f"1e{round(power)}"
    return f"{float(f'{10**power:.2g}'):,g}"
