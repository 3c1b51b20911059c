"""Results in a notebook: a small table and a few charts, from the parts of the report."""

from collections.abc import Sequence

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.wording import counted, percent
from conformal_monitor.reporting import expectations
from conformal_monitor.reporting.charts import Chart
from conformal_monitor.reporting.distributions import score_chart
from conformal_monitor.reporting.layout import PageTable, render
from conformal_monitor.reporting.period import by_concern, foremost

_MOST_CLASS_CHARTS = 2
_SCORES = [("boxes missed", "missed (left of the threshold)"), ("boxes main", "covered")]


def rule_view(rule: Rule) -> str:
    counts = rule.calibration_counts
    on_itself = Audit(rule, rule.table(counts), counts)
    lines = [expectations.confidence(on_itself), f"Rule {rule.rule_id} ({rule.method})."]
    table = expectations.thresholds(rule)
    return _view(expectations.headline(on_itself), lines, table, _scores(on_itself), _SCORES)


def audit_view(audit: Audit, headline: str = "") -> str:
    source = "Leave-one-out (a planning aid)" if audit.proxy else "Audit"
    about = f"{source} of rule {audit.rule.rule_id} on {counted(audit.table.n, 'row')}"
    expect = (
        f"Expect one class in {percent(audit.rate('singleton'))} of cases, a wrong one in "
        f"{percent(audit.rate('wrong_singleton'))}, and a deferral in "
        f"{percent(audit.rate('deferral'))}."
    )
    lines = [f"{about}. {expect}" if headline else expect]
    return _view(headline or about, lines, expectations.promises(audit), _scores(audit), _SCORES)


def _scores(audit: Audit) -> list[Chart]:
    counts = audit.rule.calibration_counts if audit.counts is None else audit.counts
    classes = foremost(by_concern(audit, audit.table), audit.rule.classes, _MOST_CLASS_CHARTS)
    return [score_chart(audit, label, counts, None) for label in classes]


def _view(
    headline: str,
    lines: Sequence[str],
    table: PageTable | None,
    charts: Sequence[Chart],
    legend: Sequence[tuple[str, str]],
    status: str = "",
) -> str:
    parts = {"lines": lines, "table": table, "charts": charts, "legend": legend}
    return render("notebook.html", status=status, headline=headline, **parts)
