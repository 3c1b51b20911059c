"""Options for costs and planning."""

import math
from typing import Any, Self

from pydantic import field_validator, model_validator

from conformal_monitor.settings.section import Section, option

_COST_NAMES = ("false_negative", "false_positive", "wrong", "deferral")


class PlanningSettings(Section):
    """Costs and planning"""

    costs: dict[str, float] | None = option(
        None,
        "The cost of a false_negative, a false_positive and a deferral. For any number of classes, "
        "give wrong (or wrong:CLASS, by true class) and deferral.",
        example={"false_negative": 5, "false_positive": 1, "deferral": 0.3},
    )
    best: str | None = option(
        None,
        "Choose alpha and delta: the setting that is best for this KPI (or cost) within the "
        "budgets.",
        example="deferral",
    )
    alphas: list[float] | None = option(
        None,
        "The alphas to sweep. By default 0.001 to 0.3.",
        example=[0.02, 0.05, 0.1],
    )
    deltas: list[float] | None = option(
        None, "The deltas to sweep. By default only delta.", example=[0.05, 0.1]
    )
    front: list[str] | None = option(
        None,
        "The KPIs that plan trades against each other. By default deferral and wrong_singleton.",
        example=["deferral", "wrong_singleton"],
    )

    label_budget: list[int] | None = option(
        None,
        "Labels for each window, for which plan gives the time to a breach. By default 5% to 50% "
        "of its rows.",
        example=[100, 250],
    )

    @field_validator("label_budget", mode="before")
    @classmethod
    def _one_or_more_budgets(cls, labels: Any) -> Any:
        return [labels] if isinstance(labels, int) else labels

    @field_validator("label_budget")
    @classmethod
    def _some_labels(cls, labels: list[int] | None) -> list[int] | None:
        if labels and min(labels) < 1:
            raise ValueError("Give a number of labels above 0")
        return labels

    @field_validator("costs")
    @classmethod
    def _known_costs(cls, costs: dict[str, float] | None) -> dict[str, float] | None:
        if not costs:
            return None
        for name, cost in costs.items():
            if name not in _COST_NAMES and not name.startswith("wrong:"):
                raise ValueError(f"{name!r} is not a cost. Use: {', '.join(_COST_NAMES)}")
            if not math.isfinite(cost) or cost < 0 or (cost == 0 and name != "deferral"):
                raise ValueError(f"{name} must be above 0")
        errors = {name.partition(":")[0] for name in costs} - {"deferral"}
        if "deferral" not in costs or errors not in ({"wrong"}, set(_COST_NAMES[:2])):
            raise ValueError("Give deferral, and either false_negative and false_positive or wrong")
        return costs

    @model_validator(mode="after")
    def _best_cost_needs_costs(self) -> Self:
        if self.best == "cost" and self.costs is None:
            raise ValueError("best = cost needs costs. Give them with --costs NAME=VALUE")
        return self
