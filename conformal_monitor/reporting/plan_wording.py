"""A plan in words and table cells, for the terminal and for its page."""

import math
import shlex
from collections.abc import Sequence
from typing import TypeVar

from conformal_monitor.core.formats import Json
from conformal_monitor.core.wording import counted, joined, level, percent

T = TypeVar("T")

CAVEAT = (
    "This is a planning aid and certifies nothing. The rates come from leave-one-out on all rows; "
    "`register` keeps rows back for its audit, so its thresholds will be a little more cautious."
)


def spread_out(items: Sequence[T], most: int) -> list[T]:
    """At most so many items at even steps, with both ends."""
    if len(items) <= most:
        return list(items)
    return [items[round(step * (len(items) - 1) / (most - 1))] for step in range(most)]


def figure(key: str, value: float | None) -> str:
    return f"{value:.4g}" if key == "cost" else percent(value)


def by_class(values: Json) -> str:
    """Two classes' values, or else their range."""
    low, high = min(values.values()), max(values.values())
    if len(values) == 2 and low < high:
        return ", ".join(f"{value:.4g}" for value in values.values())
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def shown_kpis(plan: Json, entry: Json) -> list[str]:
    """The entry's KPIs. With many classes, coverage is shown for the goals and the worst only."""
    goals, rates = [goal["kpi"] for goal in plan["goals"]], entry["rates"]
    many = len(plan["classes"]) > 2
    return [key for key in rates if key in goals or not (many and key.startswith("coverage:"))]


def lowest_coverage(entry: Json) -> str:
    rates = entry["rates"].items()
    return percent(min(r for key, r in rates if key.startswith("coverage:") and r is not None))


def headline(plan: Json) -> str:
    size = len(plan["front"])
    verb = "is" if size == 1 else "are"
    return f"{size:,} of {counted(plan['settings'], 'setting')} {verb} on the front"


def next_step(plan: Json) -> str:
    if plan["best"]:
        return (
            "Run `register` with the same rows, goal and budgets: it chooses that setting again, "
            "and checks the budgets on separate rows."
        )
    return (
        "Give `register` your budgets and `--best KPI`: it chooses a setting and certifies it on "
        "separate rows. A setting picked by eye should be registered on other rows than these."
    )


def goals_sentence(plan: Json) -> str:
    goals = joined([f"{'high' if g['maximize'] else 'low'} {g['kpi']}" for g in plan["goals"]])
    within = plan["budgets"] and plan["front"][0]["within_budgets"]
    return f"The goals are {goals}" + (f", with {joined(plan['budgets'])}." if within else ".")


def flags(entry: Json) -> str:
    """The options that ask for a setting."""
    words = []
    for name in ("alpha", "delta"):
        values = entry[name]
        same = len(set(values.values())) == 1
        for label, value in list(values.items())[: 1 if same else None]:
            words += [f"--{name}", f"{value:g}" if same else f"{label}={value:g}"]
    return shlex.join(words)


def setting_sentence(entry: Json) -> str:
    rates = entry["rates"]
    sentence = (
        f"With `{flags(entry)}` the model defers {percent(rates['deferral'])} of cases and "
        f"commits to a wrong class in {percent(rates['wrong_singleton'])}."
    )
    return sentence if entry["within_budgets"] else f"{sentence} That breaks a budget."


def best_sentence(plan: Json) -> str:
    if not plan["best"]:
        return ""
    room = " The choice leaves what room it can under the budgets, so that an audit may confirm it."
    return setting_sentence(plan["best"]) + room * bool(plan["budgets"])


def cost_sentences(plan: Json, entry: Json) -> list[str]:
    sentences = []
    if entry["polygon"]:
        sentences.append(
            f"Committing on singletons and deferring the rest is {entry['polygon']['extent']} "
            f"(class {plan['positive']} is the positive one)."
        )
    if pricing := entry["pricing"]:
        better = [
            f"{region['best_action']} in region {region['region']}"
            for region in pricing["regions"]
            if region["best_action"] != region["action"]
        ]
        sentences.append(
            f"At your costs it comes to {entry['rates']['cost']:.4g} a case, "
            + (
                f"but to {joined(better)} would make it {pricing['best_cost']:.4g}."
                if better
                else "and no other action is cheaper in any region."
            )
        )
    if plain := plan["threshold_classifier"]:
        sentences.append(
            f"Answering {plan['positive']} above a probability of {plain['threshold']:.3g}, with "
            f"no deferral and no promise, comes to {plain['rates']['cost']:.4g} a case."
        )
    return sentences


def labels_sentence(plan: Json) -> str:
    scarcest = min(plan["labels"], key=lambda entry: entry["rows"] / entry["rows_needed"])
    deployed = scarcest["alpha_adjusted"]
    return (
        f"Class {scarcest['class']} is the scarcest: it has {counted(scarcest['rows'], 'row')}, "
        f"and alpha {scarcest['alpha']:g} needs {scarcest['rows_needed']:,} for calibration."
        + ("" if deployed is None else f" With all of them, expect {percent(deployed)} misses.")
        + (f" {plan['groups']}" if plan["groups"] else "")
    )


def budget_sentence(plan: Json) -> str:
    found = plan["labelling"]
    if not found or not found["budgets"]:
        return ""
    days = found["window_days"]

    def after(windows: int | None) -> str:
        if windows is None:
            return f"over {after(365)}"
        return counted(math.ceil(windows * days), "day") if days else counted(windows, "window")

    clauses = [
        f"{after(own['picked'])} with {own['labels']:,} picked"
        f"{' (every deferred case among them)' * own['all_deferred']} or {after(own['random'])} "
        "with as many at random"
        for own in found["budgets"]
    ]
    return (
        f"Of {found['window_rows']:,} rows a {'day' if days == 1 else 'window'}, a fall of class "
        f"{found['class']} to {level(found['coverage'])} is typically a breach after "
        f"{after(found['every_label'])} with every label; {'; '.join(clauses)}."
    )


def detection_sentence(plan: Json) -> str:
    found = plan["detection"]
    if not found:
        return ""
    losses = [loss for loss in found["losses"] if loss["median"]]
    # Of the losses that show equally soon, the smallest says it all.
    smallest = {loss["median"]: loss["coverage"] for loss in reversed(losses)}
    falls = [f"{counted(w, 'window')} at {level(round(c, 4))}" for w, c in smallest.items()]
    by_window = plan["unit"] == "window"
    never = "over 100 windows" if by_window else "over 1,000 windows"
    promise = level(1 - (plan["best"] or plan["current"])["alpha"][str(found["class"])])
    return (
        f"With {counted(plan['window_rows'], 'row')} a window, a fall in the coverage of class "
        f"{found['class']} (promised {promise}) is typically a breach after "
        f"{joined(falls) or never}{', or sooner if it shows as drift' * by_window}. "
        f"A coverage above {percent(found['detectable_below'])} may never be one."
    )
