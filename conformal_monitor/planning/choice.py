"""Choosing a setting from the options, for ``plan`` and for ``register``.

A rank picked by looking at the calibration scores no longer has SSBC's confidence, and a rate
picked for being low no longer has its interval. So the choice gets rows of its own, and passes on
nothing but alpha and delta.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.calibration import Sample, split_rows
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.evidence import breach
from conformal_monitor.core.inputs import Floats, Ints, Label
from conformal_monitor.core.kpi import resolve_kpi
from conformal_monitor.core.ssbc import Request
from conformal_monitor.planning.costs import Costs
from conformal_monitor.planning.limits import Certificate, Constraint
from conformal_monitor.planning.pricing import configured_costs
from conformal_monitor.planning.setting import Setting
from conformal_monitor.planning.sweep import (
    DEFAULT_ALPHAS,
    Goal,
    Sweep,
    best_within,
    sweep_sample,
    vary,
    within_limits,
)
from conformal_monitor.planning.tables import kpi_counts, kpi_rates
from conformal_monitor.settings.combined import Settings

_RESAMPLES = 20
_ONE_SIDED_95 = 1.645
_PLANNING_STREAM = 8


@dataclass(frozen=True, eq=False)
class Choice:
    """The chosen requests, and the positions of the rows that took no part in choosing them."""

    requests: list[Request]
    rest: Ints
    limits: tuple[Constraint, ...]

    def certify(self, audit: Audit) -> Certificate:
        return Certificate.of(audit, self.limits)


def choose_setting(
    sample: Sample, settings: Settings, requests: Sequence[Request], audit_given: bool = False
) -> Choice:
    """Find the setting that is ``best`` within the budgets.

    It takes as many rows as calibration will get, since SSBC's caution depends on their number.
    """
    if settings.leave_one_out:
        raise InputError(
            "best needs an audit to certify its choice, so it cannot go with leave_one_out. "
            "Drop one of the two."
        )
    calibrating = 1 if audit_given or settings.audit_data else 1 - settings.audit_share
    share = calibrating / (1 + calibrating)
    rest, planning = split_rows(sample.codes, share, [settings.seed, _PLANNING_STREAM])
    chosen = best_setting(sample.take(planning), settings, requests)
    return Choice(list(chosen._requests), rest, chosen._limits)


def best_setting(sample: Sample, settings: Settings, requests: Sequence[Request]) -> Setting:
    """The best setting that leaves as much room under the budgets as can be had, up to enough."""
    goal, maximize = configured_goal(str(settings.best), settings, sample.classes)
    candidates = configured_sweep(sample, settings, requests, "alpha" in settings.model_fields_set)
    limits = configured_limits(settings, sample.classes)
    margins = _margins(candidates, limits, np.random.default_rng(settings.seed))
    for scale in (1, 0.75, 0.5, 0.25, 0):
        kept = contenders(candidates, [goal], limits, [scale * margin for margin in margins])
        if len(kept):
            return best_within(kept, goal, maximize, limits)
    return best_within(candidates, goal, maximize, limits)


def contenders(
    candidates: Sweep,
    goals: Sequence[Goal],
    limits: Sequence[Constraint],
    margins: Sequence[Floats] | None = None,
) -> Sweep:
    """The settings within the limits, without those that give up coverage for nothing.

    Thresholds (a, b) that abstain have the same singletons as (1 - b, 1 - a), which hedge instead
    and so cover more. They go if the sweep reaches that far, and nobody tells the two apart.
    """
    kept = within_limits(candidates, limits, margins)
    kpis = [resolve_kpi(g) for g in goals if not isinstance(g, Costs)] + [x.kpi for x in limits]
    frame = candidates.to_frame([])
    if "regime" in frame and not any(kpi.name in ("hedge", "abstain") for kpi in kpis):
        thresholds = frame[[f"threshold:{label}" for label in candidates.classes]].to_numpy()
        in_reach = (1 - thresholds[:, ::-1] <= thresholds.max(axis=0)).all(axis=1)
        needless = in_reach & (frame["regime"] == "rejection").to_numpy()
        if (kept & ~needless).any():
            kept &= ~needless
    return candidates._take(np.flatnonzero(kept))


def configured_sweep(
    sample: Sample, settings: Settings, requests: Sequence[Request], cap_at_alpha: bool = False
) -> Sweep:
    """``cap_at_alpha`` keeps every class's promise at least as strong as its request."""
    crossed = len(sample.classes) == 2
    deltas = [
        settings.model_copy(update={"delta": delta}).requests(sample.classes)[0].delta
        for delta in settings.deltas or ()
    ]
    alphas = settings.alphas or DEFAULT_ALPHAS
    wishes = []
    for request in requests:
        own = vary(request, alphas, deltas or request.delta)
        if cap_at_alpha:
            own += vary(request, max(r.alpha for r in requests), deltas or request.delta)
            own = [replace(wish, alpha=min(wish.alpha, request.alpha)) for wish in own]
        wishes.append(own)
    return sweep_sample(sample, wishes, crossed, settings.always_include)


def configured_goal(name: str, settings: Settings, classes: Sequence[Label]) -> tuple[Goal, bool]:
    """The goal of that name, and whether more of it is better."""
    if name != "cost":
        kpi = resolve_kpi(name)
        return kpi, breach.Limit(kpi, bound=0).floor
    costs: Costs | None = configured_costs(settings, classes)
    if costs is None:
        raise InputError("The goal cost needs costs. Give each with --costs NAME=VALUE.")
    return costs, False


def configured_limits(settings: Settings, classes: Sequence[Label]) -> tuple[Constraint, ...]:
    budgets = breach.budget_limits(settings.budgets, classes)
    return tuple(Constraint(budget.kpi, budget.bound, not budget.floor) for budget in budgets)


def _margins(
    candidates: Sweep, limits: Sequence[Constraint], rng: np.random.Generator
) -> list[Floats]:
    """For each limit, the room that a setting needs to be certified about five times in six.

    That is the certificate's own allowance, plus one standard deviation of the way from the
    planned rate to the audited one: the plan's error, a new calibration, and the audit's draw.
    The first two are found by resampling, and the audit is taken to be as large as the plan.
    """
    if not limits:
        return []
    sample, grid, classes = candidates._sample, candidates._grid, candidates.classes
    by_class = [np.flatnonzero(sample.codes == c) for c in range(len(classes))]
    resampled = np.empty((len(limits), 2, _RESAMPLES, len(candidates)))
    for draw in range(_RESAMPLES):
        again = sample.take(np.concatenate([rng.choice(rows, len(rows)) for rows in by_class]))
        for kind, tables in enumerate((grid.tables(again), grid.tables(again, judged=sample))):
            resampled[:, kind, draw] = [kpi_rates(limit.kpi, classes, tables) for limit in limits]
    margins = []
    for limit, variance in zip(limits, resampled.var(axis=2).sum(axis=1), strict=True):
        count, total = kpi_counts(limit.kpi, classes, candidates._tables)
        rate = (count + 1) / (total + 2)
        audit_variance = rate * (1 - rate) / (total + 2)
        margins.append(_ONE_SIDED_95 * np.sqrt(audit_variance) + np.sqrt(audit_variance + variance))
    return margins
