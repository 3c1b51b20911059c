"""The ``init`` command."""

from pathlib import Path
from typing import Annotated

import typer

from conformal_monitor.cli.output import say
from conformal_monitor.core.errors import InputError
from conformal_monitor.settings.file import DEFAULT_PATH
from conformal_monitor.settings.template import commented_config


def init(
    name: Annotated[
        str | None, typer.Argument(help="A model to give a table to.", show_default=False)
    ] = None,
    config: Annotated[Path, typer.Option(help="The file to write.")] = DEFAULT_PATH,
) -> None:
    """Write a monitor.toml in which every option is explained."""
    try:
        config.parent.mkdir(parents=True, exist_ok=True)
        with config.open("x", encoding="utf-8") as file:
            file.write(commented_config(name))
    except OSError as error:
        raise InputError(
            f"Cannot write {config} ({error.strerror}), and nothing was changed. "
            "Name another file with --config."
        ) from error
    say(f"Wrote {config}. Set data, label, and either rows or time and every.")
    say("Then `conformal-monitor serve --check` tries it, and `conformal-monitor serve` runs it.")
