"""What the registry says about a version: its description, tags and parameters."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.profile import profile
from conformal_monitor.core.wording import markdown_text
from conformal_monitor.tracking.registry.platforms import (
    in_unity_catalog,
    longest_value,
    on_databricks,
)

MODEL_TAG = "conformal_monitor"
RULE_TAG = "cm_rule_id"
PARENT_TAG = "cm_parent"
MODEL_DESCRIPTION = (
    "A classifier with a conformal coverage promise for each class, kept by conformal-monitor. "
    "Serve @champion. Each version's description states its promise and the rates to expect."
)

# Unity Catalog refuses dots in a key, and MLflow's pages cut these names off at their prefix.
# Programs read them, so other registries keep them, after the few short ones that matter most.
_LONG_TAGS = {
    "cm_coverage": "conformal_monitor.expected_coverage",
    "cm_deferral": "conformal_monitor.expected_deferral",
    "cm_singleton": "conformal_monitor.expected_singleton",
    "cm_wrong": "conformal_monitor.expected_wrong_singleton",
    "cm_promise": "conformal_monitor.promise",
    RULE_TAG: "conformal_monitor.rule_id",
    "cm_rows": "conformal_monitor.calibration_rows",
    "cm_audit_rows": "conformal_monitor.audit_rows",
    "cm_data": "conformal_monitor.data",
    PARENT_TAG: "conformal_monitor.parent",
}
_AT_A_GLANCE = ("cm_coverage", "cm_deferral", "cm_wrong", RULE_TAG)
_LONGEST_UNITY_CATALOG_TAG = 250
_MOST_CLASSES_LISTED = 10
_LONGEST_ORIGIN = 500
_RATES = {
    "singleton": "Commits to one class",
    "deferral": "Defers",
    "wrong_singleton": "Commits and is wrong",
}


@dataclass(frozen=True)
class Provenance:
    """The rows that a version was calibrated on, in words, and the version that it replaces."""

    data: str
    parent: int | None = None
    notes: tuple[str, ...] = ()


def version_tags(audit: Audit, provenance: Provenance | None = None) -> dict[str, str]:
    rule = audit.rule
    tags = {
        "cm_coverage": f"{audit.rate('coverage'):.4f}",
        "cm_deferral": f"{audit.rate('deferral'):.4f}",
        "cm_wrong": f"{audit.rate('wrong_singleton'):.4f}",
        "cm_singleton": f"{audit.rate('singleton'):.4f}",
        "cm_promise": " ".join(_promises(audit)),
        RULE_TAG: rule.rule_id,
        "cm_rows": str(sum(entry.n for entry in rule.by_class)),
        "cm_audit_rows": "leave-one-out" if audit.proxy else str(audit.table.n),
    }
    if provenance is not None:
        tags["cm_data"] = provenance.data[:_LONGEST_ORIGIN]
        if provenance.parent is not None:
            tags[PARENT_TAG] = str(provenance.parent)
    if not in_unity_catalog() and not on_databricks():
        shown = {key: tags[key] for key in _AT_A_GLANCE}
        return shown | {_LONG_TAGS[key]: value for key, value in tags.items()}
    if len(tags["cm_promise"]) > _LONGEST_UNITY_CATALOG_TAG:
        tags["cm_promise"] = _headline(audit)
    return {key: value[:_LONGEST_UNITY_CATALOG_TAG] for key, value in tags.items()}


def long_tag(key: str) -> str:
    """The key as earlier releases wrote it."""
    return _LONG_TAGS.get(key) or key.replace("cm_", "conformal_monitor.", 1)


def read_tag(tags: Mapping[str, str], key: str) -> str | None:
    return tags.get(key) or tags.get(long_tag(key))


def description(audit: Audit, provenance: Provenance | None = None) -> str:
    """Markdown, as MLflow's pages show it."""
    source = "leave-one-out, an estimate" if audit.proxy else "the audit"
    # A list of versions shows the first line alone.
    lines = [_headline(audit), ""]
    lines += [
        "**Promise**",
        "",
        *(f"- {markdown_text(sentence)}" for sentence in _promises(audit)),
        "",
    ]
    lines += [f"**Rates to expect** (from {source}; {audit.table.n:,} rows, 95% intervals)", ""]
    for key, rate in list(profile(audit.table).items())[-(_MOST_CLASSES_LISTED + len(_RATES)) :]:
        title = _RATES.get(key) or f"Covers class {markdown_text(key.partition(':')[2])}"
        interval = audit.interval(key)
        figure = "no rows" if rate is None else f"{rate:.1%}"
        lines.append(f"- {title}: {figure} ({interval.low:.1%} to {interval.high:.1%})")
    rows = sum(entry.n for entry in audit.rule.by_class)
    origin = "" if provenance is None else f" of {markdown_text(provenance.data[:_LONGEST_ORIGIN])}"
    lines += ["", f"Rule `{audit.rule.rule_id}`, calibrated on {rows:,} rows{origin}."]
    if provenance is not None and provenance.parent is not None:
        lines.append(f"Recalibrated from version {provenance.parent}, with the same base model.")
    lines += [f"\n{markdown_text(note)}" for note in (provenance.notes if provenance else ())]
    return "\n".join(lines)


def parameters(audit: Audit) -> dict[str, str]:
    rule = audit.rule
    found = {"rule_id": rule.rule_id, "method": rule.method}
    for name, field in (("alpha", "alpha"), ("delta", "delta"), ("class_window", "window")):
        values = {str(entry.label): getattr(entry, field) for entry in rule.by_class}
        distinct = set(values.values())
        found[name] = json.dumps(distinct.pop() if len(distinct) == 1 else values)
    return {name: value[: longest_value()] for name, value in found.items()}


def _headline(audit: Audit) -> str:
    alphas = [entry.alpha for entry in audit.rule.by_class]
    low, high = (f"{100 * (1 - alpha):.4g}%" for alpha in (max(alphas), min(alphas)))
    promise = low if low == high else f"{low} to {high}"
    rates = {kpi: audit.rate(kpi) or 0 for kpi in ("deferral", "wrong_singleton")}
    return (
        f"{promise} coverage promised for each class; defers {rates['deferral']:.1%}, "
        f"wrong {rates['wrong_singleton']:.1%}."
    )


def _promises(audit: Audit) -> list[str]:
    sentences = audit.rule.promise()
    more = len(sentences) - _MOST_CLASSES_LISTED
    rest = [f"rule.json has the promises of {more} more classes."] if more > 0 else []
    return [sentence[:300] for sentence in sentences[:_MOST_CLASSES_LISTED]] + rest
