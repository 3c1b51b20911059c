"""Everything that ``plan`` shows, as plain data for the terminal, the page and ``--json``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.errors import InfeasibleError, InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.core.kpi import KPI, resolve_kpi
from conformal_monitor.core.ssbc import Request
from conformal_monitor.core.table import Table
from conformal_monitor.core.unit import Unit, groups_advice
from conformal_monitor.core.variation import INDEPENDENT, Variation
from conformal_monitor.planning.choice import (
    choose_setting,
    configured_goal,
    configured_limits,
    configured_sweep,
    contenders,
)
from conformal_monitor.planning.costs import Costs, threshold_rule
from conformal_monitor.planning.delay import delays_by_window, detection_delay
from conformal_monitor.planning.label_budget import plan_labelling
from conformal_monitor.planning.leave_one_out import leave_one_out_sample
from conformal_monitor.planning.limits import Constraint
from conformal_monitor.planning.polygon import cost_polygon
from conformal_monitor.planning.pricing import configured_costs, configured_positive
from conformal_monitor.planning.sweep import Goal, Sweep, goal_name, sweep_sample
from conformal_monitor.planning.tables import window_range
from conformal_monitor.settings.combined import Settings

_DEFAULT_FRONT = ("deferral", "wrong_singleton")
_DEFAULT_WINDOW_ROWS = 1_000
# Open polygons are cut at these ratios to a false positive's cost.
_POLYGON_LIMITS = (1_000.0, 1_000.0)


@dataclass(frozen=True, eq=False)
class Outline:
    """``summary`` is what ``plan --json`` prints; ``swept`` has a row for every setting."""

    summary: Json
    swept: pd.DataFrame
    notices: tuple[str, ...]


def make_outline(sample: Sample, settings: Settings) -> Outline:
    classes, notices = sample.classes, list[str]()
    requests = settings.requests(classes)
    named = [configured_goal(name, settings, classes) for name in settings.front or _DEFAULT_FRONT]
    goals = list({goal_name(goal): (goal, up) for goal, up in named}.values())
    aims, limits = [goal for goal, _ in goals], configured_limits(settings, classes)
    swept = configured_sweep(sample, settings, requests)
    front = _eligible(swept, aims, limits, notices).front(
        [goal for goal, up in goals if not up], [goal for goal, up in goals if up]
    )
    current = best = None
    try:
        current = leave_one_out_sample(sample, requests, settings.always_include)
    except InfeasibleError as error:
        notices.append(f"The current setting cannot be planned with. {error}")
    if settings.best is not None:
        configured_goal(settings.best, settings, classes)  # a misspelt goal is an error
        try:
            chosen = choose_setting(sample, settings, requests).requests
            best = leave_one_out_sample(sample, chosen, settings.always_include)
        except InputError as error:
            notices.append(f"register could not choose a setting from these rows. {error}")
    in_view = best or current
    by_window = (
        in_view is not None and Unit.choose(settings.unit, in_view, settings.span).name == "window"
    )
    variation = in_view.variation if in_view and by_window else INDEPENDENT
    describer = _Describer(sample, settings, aims, limits, variation)
    summary = {
        "rows": len(sample),
        "classes": list(classes),
        "positive": configured_positive(settings, classes) if len(classes) == 2 else None,
        "settings": len(swept),
        "goals": [{"kpi": goal_name(goal), "maximize": up} for goal, up in goals],
        "budgets": list(map(str, limits)),
        "costs": settings.costs,
        "window_rows": describer.window_rows,
        "front": describer.each(front),
        "current": current and describer.one(current.rule.requests),
        "best": best and describer.one(best.rule.requests),
        "threshold_classifier": describer.threshold_classifier(),
        "labels": [_labels(sample, c, request) for c, request in enumerate(requests)],
        "unit": "window" if by_window else "row",
        "groups": in_view and groups_advice(in_view),
        "detection": in_view and _detection(in_view, settings, describer.window_rows, by_window),
        "labelling": in_view
        and plan_labelling(in_view.rule, sample, settings, describer.window_rows),
    }
    return Outline(summary, swept.to_frame([*aims, *_DEFAULT_FRONT]), tuple(notices))


class _Describer:
    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        goals: Sequence[Goal],
        limits: Sequence[Constraint],
        variation: Variation,
    ) -> None:
        self._variation = variation
        self._sample, self._settings, self._limits = sample, settings, limits
        self._costs = configured_costs(settings, sample.classes)
        self.window_rows: int = settings.rows or _DEFAULT_WINDOW_ROWS
        kpis = [
            *(
                resolve_kpi(goal)
                for goal in (*goals, *_DEFAULT_FRONT)
                if not isinstance(goal, Costs)
            ),
            *(limit.kpi for limit in limits),
            *(KPI("coverage", label) for label in sample.classes),
        ]
        self._kpis = {kpi.key: kpi for kpi in kpis}

    def each(self, settings: Sweep) -> list[Json]:
        rows = settings.to_frame([]).to_dict("records")
        return [self._describe(row, one.table) for row, one in zip(rows, settings, strict=True)]

    def one(self, requests: Sequence[Request]) -> Json:
        wishes = [[request] for request in requests]
        return self.each(sweep_sample(self._sample, wishes, False, self._settings.always_include))[
            0
        ]

    def _describe(self, row: Mapping[Any, Any], table: Table) -> Json:
        return {
            name: {str(label): row[f"{name}:{label}"] for label in table.classes}
            for name in ("alpha", "delta", "threshold")
        } | {
            "regime": row.get("regime"),
            "rates": self._rates(table),
            "envelopes": {key: self._range(table, kpi) for key, kpi in self._kpis.items()},
            "within_budgets": all(limit.holds(table.rate(limit.kpi)) for limit in self._limits),
            "pricing": self._pricing(table),
            "polygon": self._polygon(table),
        }

    def threshold_classifier(self) -> Json | None:
        if self._costs is None or len(self._sample.classes) != 2:
            return None
        rule = threshold_rule(self._costs, self._sample)
        # The costs alone set its threshold, so these rows judge it fairly.
        rates = self._rates(rule.table(rule.calibration_counts))
        positive = configured_positive(self._settings, rule.classes)
        return {"threshold": 1 - rule.thresholds[positive], "rates": rates}

    def _range(self, table: Table, kpi: KPI) -> tuple[float, float] | None:
        count, total = table.count(kpi)
        shrinkage = self._variation.shrinkage(kpi.key, total, 1)
        return window_range(count, total, self.window_rows / table.n, shrinkage=shrinkage)

    def _rates(self, table: Table) -> Json:
        rates = {key: table.rate(kpi) for key, kpi in self._kpis.items()}
        return rates | ({"cost": self._costs.price(table).cost} if self._costs else {})

    def _pricing(self, table: Table) -> Json | None:
        if self._costs is None:
            return None
        pricing = self._costs.price(table)
        regions = pricing.to_frame().reset_index().to_dict("records")
        return {"optimal": pricing.optimal, "best_cost": pricing.best_cost, "regions": regions}

    def _polygon(self, table: Table) -> Json | None:
        if len(table.classes) != 2:
            return None
        polygon = cost_polygon(table, positive=configured_positive(self._settings, table.classes))
        vertices = polygon.vertices(None if polygon.bounded else _POLYGON_LIMITS).tolist()
        return {"extent": polygon.describe(), "bounded": polygon.bounded, "vertices": vertices}


def _eligible(
    swept: Sweep, goals: Sequence[Goal], limits: Sequence[Constraint], notices: list[str]
) -> Sweep:
    if len(within := contenders(swept, goals, limits)):
        return within
    notices.append(
        f"No setting has {' and '.join(map(str, limits))}, so the front ignores the budgets. "
        "Loosen them, or improve the model."
    )
    return contenders(swept, goals, ())


def _labels(sample: Sample, position: int, request: Request) -> Json:
    point = sample.grid_point(position, request)
    return {
        "class": sample.classes[position],
        "rows": point.n,
        "effective_rows": point.effective_n or point.n,
        "alpha": request.alpha,
        "alpha_adjusted": point.alpha_adjusted or None,
        "rows_needed": request.rows_needed(),
    }


def _detection(audit: Audit, settings: Settings, window_rows: int, by_window: bool) -> Json | None:
    """For the class with the fewest misses to expect, as that is the slowest to show a loss."""
    promised = [entry for entry in audit.rule.by_class if entry.u and entry.alpha < 0.9]
    if not promised:
        return None
    rarest = min(promised, key=lambda entry: entry.n * entry.alpha)
    cases = max(1, round(window_rows * rarest.n / audit.table.n))
    delays = detection_delay(
        audit.rule, rarest.label, cases, false_alarm=settings.false_alarm, budgets=settings.budgets
    )
    if by_window:
        luck = audit.variation.of(KPI("coverage", rarest.label).key)
        delays = delays_by_window(
            delays, audit.rule, rarest.label, cases, luck, settings.false_alarm
        )
    losses = [
        {"coverage": coverage}
        | {name: None if math.isinf(w) else int(w) for name, w in (("median", half), ("p90", most))}
        for coverage, half, most in delays.loc[delays["detectable"], ["coverage", "median", "p90"]]
        .to_numpy()
        .tolist()
    ]
    return {
        "class": rarest.label,
        "cases": cases,
        "detectable_below": float(delays["detectable_below"].min()),
        "losses": losses,
    }
