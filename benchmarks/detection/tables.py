"""Markdown tables, ready for the docs."""

from itertools import chain

from conformal_monitor.core.intervals import clopper_pearson


def print_table(header, rows):
    for cells in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()


def share(outcomes):
    """How many runs had the outcome, with the 95% interval of its chance."""
    count, total = int(sum(outcomes)), len(outcomes)
    interval = clopper_pearson(count, total)
    return f"{count}/{total} ({interval.low:.1%} to {interval.high:.1%})"
