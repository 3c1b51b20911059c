"""Results go to standard output; notices and progress go to standard error."""

import json
import sys
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console


def console(*, stderr: bool = False) -> Console:
    """A console that prints users' text as text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(text: str = "") -> None:
    console().print(text)


def notice(text: str) -> None:
    console(stderr=True).print(text)


def wrapped(text: str, indent: str = "") -> str:
    """Prose that fits 80 columns, with later lines hanging under the first."""
    return textwrap.fill(
        text,
        79,
        initial_indent=indent,
        subsequent_indent=" " * len(indent),
        break_long_words=False,
        break_on_hyphens=False,
    )


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False), file=sys.stdout, flush=True)


@contextmanager
def progress(doing: str) -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal, nothing in a pipe. Yields a function that changes its text."""
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    errors = console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(
        *columns,
        console=errors,
        transient=True,
        disable=not errors.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    ) as display:
        task = display.add_task(doing)
        yield lambda text: display.update(task, description=text)
