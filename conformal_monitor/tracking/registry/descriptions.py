"""What the registry says about a version: its description, tags and parameters."""

import json
import re
from dataclasses import dataclass

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.profile import profile

MODEL_TAG = "conformal_monitor"
RULE_TAG = "conformal_monitor.rule_id"
PARENT_TAG = "conformal_monitor.parent"
MODEL_DESCRIPTION = (
    "A classifier with a conformal coverage promise for each class, kept by conformal-monitor. "
    "Serve @champion. Each version's description states its promise and the rates to expect."
)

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
        RULE_TAG: rule.rule_id,
        "conformal_monitor.promise": " ".join(_promises(audit)),
        "conformal_monitor.calibration_rows": str(sum(entry.n for entry in rule.by_class)),
        "conformal_monitor.audit_rows": "leave-one-out" if audit.proxy else str(audit.table.n),
    }
    for name in ("coverage", *_RATES):
        tags[f"conformal_monitor.expected_{name}"] = f"{audit.rate(name):.4f}"
    if provenance is not None:
        tags["conformal_monitor.data"] = provenance.data[:_LONGEST_ORIGIN]
        if provenance.parent is not None:
            tags[PARENT_TAG] = str(provenance.parent)
    return tags


def description(audit: Audit, provenance: Provenance | None = None) -> str:
    """Markdown, as MLflow's pages show it."""
    source = "leave-one-out, an estimate" if audit.proxy else "the audit"
    lines = ["**Promise**", "", *(f"- {_text(sentence)}" for sentence in _promises(audit)), ""]
    lines += [f"**Rates to expect** (from {source}; {audit.table.n:,} rows, 95% intervals)", ""]
    for key, rate in list(profile(audit.table).items())[-(_MOST_CLASSES_LISTED + len(_RATES)) :]:
        title = _RATES.get(key) or f"Covers class {_text(key.partition(':')[2])}"
        interval = audit.interval(key)
        figure = "no rows" if rate is None else f"{rate:.1%}"
        lines.append(f"- {title}: {figure} ({interval.low:.1%} to {interval.high:.1%})")
    rows = sum(entry.n for entry in audit.rule.by_class)
    origin = "" if provenance is None else f" of {_text(provenance.data[:_LONGEST_ORIGIN])}"
    lines += ["", f"Rule `{audit.rule.rule_id}`, calibrated on {rows:,} rows{origin}."]
    if provenance is not None and provenance.parent is not None:
        lines.append(f"Recalibrated from version {provenance.parent}, with the same base model.")
    lines += [f"\n{_text(note)}" for note in (provenance.notes if provenance else ())]
    return "\n".join(lines)


def parameters(audit: Audit) -> dict[str, str]:
    rule = audit.rule
    found = {"rule_id": rule.rule_id, "method": rule.method}
    for name, field in (("alpha", "alpha"), ("delta", "delta"), ("class_window", "window")):
        values = {str(entry.label): getattr(entry, field) for entry in rule.by_class}
        distinct = set(values.values())
        found[name] = json.dumps(distinct.pop() if len(distinct) == 1 else values)[:6000]
    return found


def _promises(audit: Audit) -> list[str]:
    sentences = audit.rule.promise()
    more = len(sentences) - _MOST_CLASSES_LISTED
    rest = [f"rule.json has the promises of {more} more classes."] if more > 0 else []
    return [sentence[:300] for sentence in sentences[:_MOST_CLASSES_LISTED]] + rest


def _text(text: str) -> str:
    """Users' labels and paths must not turn into links, images or markup."""
    return re.sub(r"([\\`*\[\]<>|~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))
