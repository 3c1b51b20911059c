"""``conformal-monitor plan``."""

from pathlib import Path
from typing import Annotated

import typer

from conformal_monitor.cli.options import AsJson, Options, with_options
from conformal_monitor.cli.output import notice, print_json, progress, say, wrapped
from conformal_monitor.core.formats import Json
from conformal_monitor.core.wording import shortened
from conformal_monitor.reporting import plan_wording as words
from conformal_monitor.settings.log import LogSettings
from conformal_monitor.settings.planning import PlanningSettings

_Name = Annotated[
    str | None,
    typer.Argument(help="Whose options to take from the config file.", show_default=False),
]
_Output = Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")]
_MOST_ROWS = 10


@with_options(
    LogSettings,
    *("base_model", "classes", "score_output", "logits", "alpha", "delta", "class_window"),
    *("method", "joint_delta", "always_include", "audit_share"),
    *("rows", "every", "budgets", "false_alarm", "seed"),
    PlanningSettings,
)
def plan(
    options: Options,
    name: _Name = None,
    output: _Output = Path("plan.html"),
    as_json: AsJson = False,
) -> None:
    """Compare settings of alpha and delta before you register one. A planning aid."""
    with progress("Sweeping settings"):
        from conformal_monitor.jobs.plan import run_plan

        outline = run_plan(name, options.settings(name), output, options.flags)
    for text in outline.notices:
        notice(f"Notice: {text}")
    summary = outline.summary
    if as_json:
        print_json(summary)
        return
    say(wrapped(f"{words.headline(summary)}. {words.goals_sentence(summary)}"))
    say(f"\n{_front(summary)}\n")
    in_view = summary["best"] or summary["current"]
    paragraphs = [
        summary["best"] and f"Best: {words.best_sentence(summary)}",
        in_view and " ".join(words.cost_sentences(summary, in_view)),
        f"{words.labels_sentence(summary)} {words.detection_sentence(summary)}",
        words.budget_sentence(summary),
        f"{words.CAVEAT} {words.next_step(summary)}",
    ]
    for paragraph in filter(None, paragraphs):
        say(f"{wrapped(paragraph.strip())}\n")
    say(f"Wrote {output}.")


def _front(summary: Json) -> str:
    numbered = [(str(number), entry) for number, entry in enumerate(summary["front"], 1)]
    entries = words.spread_out(numbered, _MOST_ROWS)
    entries += [(key, summary[key]) for key in ("current", "best") if summary[key]]
    keys = words.shown_kpis(summary, entries[0][1])
    asked = ["alpha"] + ["delta"] * (len({str(entry["delta"]) for _, entry in entries}) > 1)
    many = len(summary["classes"]) > 2
    # Headings take two lines, to keep the table within 80 columns.
    headings = [("", "")] + [
        (n, "" if many else "{}, {}".format(*summary["classes"])) for n in asked
    ]
    headings += [key.partition(":" if ":" in key else "_")[::2] for key in keys]
    headings.append(("lowest", "coverage") if many else ("regime", ""))
    rows = [[shortened(text, 14) for text in line] for line in zip(*headings, strict=True)]
    rows += [
        [
            name,
            *(words.by_class(entry[option]) for option in asked),
            *(words.figure(key, entry["rates"][key]) for key in keys),
            words.lowest_coverage(entry) if many else entry["regime"],
        ]
        for name, entry in entries
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    gap = "  " if sum(widths) + 2 * len(widths) <= 82 else " "
    return "\n".join(gap.join(map(str.rjust, row, widths)).rstrip() for row in rows)
