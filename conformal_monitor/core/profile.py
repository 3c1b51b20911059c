"""The few rates by which two rules are compared."""

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.kpi import KPI
from conformal_monitor.core.table import Table

Profile = dict[str, float | None]


def profile(table: Table) -> Profile:
    kpis = [KPI("coverage", label) for label in table.classes]
    kpis += map(KPI, ("singleton", "deferral", "wrong_singleton"))
    return {kpi.key: table.rate(kpi) for kpi in kpis}


def profile_change(before: Profile, after: Profile, audit: Audit) -> str:
    """The worst class's coverage and the price paid for it. ``after`` is from ``audit``."""
    pairs = {
        key: (old, new)
        for key, old in before.items()
        if old is not None and (new := after.get(key)) is not None
    }
    coverage = {key: pair for key, pair in pairs.items() if key.startswith("coverage:")}
    old, new = pairs["deferral"]
    if not coverage:
        return f"Deferral goes from {old:.1%} to {new:.1%}."
    key, (worst, fixed) = min(coverage.items(), key=lambda item: item[1])
    return (
        f"Coverage of class {key.partition(':')[2]} goes from {worst:.1%} to {fixed:.1%}, "
        f"and deferral from {old:.1%} to {new:.1%}.{_shortfall(audit, key)}"
    )


def _shortfall(audit: Audit, key: str) -> str:
    """A small audit often falls below the promise by chance, which reads as a failed repair."""
    rule, interval = audit.rule, audit.interval(key)
    at = [KPI("coverage", label).key for label in rule.classes].index(key)
    covered, cases = audit.table.count(key)
    if rule.method == "fixed" or covered >= (1 - rule.requests[at].alpha) * cases:
        return ""
    return (
        f" That coverage is measured on {cases:,} cases (95% interval {interval.low:.1%} to "
        f"{interval.high:.1%}); the promise is {1 - rule.requests[at].alpha:.1%}."
    )
