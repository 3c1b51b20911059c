"""Flags generated from the settings, so that each option is defined once."""

import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from rich.markup import escape

from conformal_monitor.core.errors import InputError
from conformal_monitor.settings import verbs
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import Config
from conformal_monitor.settings.section import Section

Name = Annotated[str, typer.Argument(help="The registered model's name.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON only on standard output.")]

_ConfigPath = Annotated[
    Path | None, typer.Option(help="Read options from this file (default: monitor.toml, if any).")
]


@dataclass(frozen=True)
class Options:
    """What the user asked for: the config file, and the flags that override it."""

    config_path: Path | None
    flags: dict[str, Any]

    def settings(self, name: str | None = None) -> Settings:
        return Config.load(self.config_path).settings(name, self.flags)


def with_options(*wanted: type[Section] | str) -> Callable[[Callable[..., None]], Any]:
    """Give a command ``--config`` and a flag for each section's fields and each named field.

    The command receives them as its ``options`` parameter.
    """
    names = verbs.names(*wanted)

    def decorate(command: Callable[..., None]) -> Any:
        @functools.wraps(command)
        def run(config: Path | None, **given: Any) -> None:
            raw = {name: given.pop(name) for name in names}
            flags = {n: _shape(n, value) for n, value in raw.items() if value not in (None, [])}
            command(options=Options(config, flags), **given)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        added = {"config": _ConfigPath} | {name: _flag(name) for name in names}
        parameters = own + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in added.items()
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _kinds(annotation: Any) -> Iterator[Any]:
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from _kinds(get_args(annotation)[0])
    elif origin in (dict, list, tuple):
        yield dict if origin is dict else list
    elif origin is None or origin is Literal:
        yield from [] if annotation is type(None) else [annotation]
    else:
        for member in get_args(annotation):
            yield from _kinds(member)


def _flag(name: str) -> Any:
    field = Settings.model_fields[name]
    kinds = list(_kinds(field.annotation))
    section = next(base for base in Settings.__bases__ if name in base.model_fields)  # type: ignore[attr-defined]
    flag = "--" + name.replace("_", "-")
    has_default = field.default not in (None, (), [], {}) and field.default is not False
    described: dict[str, Any] = {
        "help": escape(f"{field.description}{f' Default: {field.default}.' * has_default}"),
        "show_default": False,
        "rich_help_panel": (section.__doc__ or "").splitlines()[0],
    }
    if kinds == [bool]:
        return Annotated[bool | None, typer.Option(f"{flag}/--no-{flag[2:]}", **described)]
    words = {int: "N", float: "X", dict: "KEY=VALUE"}
    metavar = "|".join(get_args(kinds[0])) if get_args(kinds[0]) else words.get(kinds[0], "TEXT")
    option = typer.Option(flag, metavar=metavar, **described)
    if dict in kinds or list in kinds:
        return Annotated[list[str] | None, option]
    return Annotated[str | None, option]


def _shape(name: str, value: Any) -> Any:
    """A repeated flag as the mapping, list or single value that its option takes."""
    if not isinstance(value, list):
        return value
    kinds = set(_kinds(Settings.model_fields[name].annotation))
    if dict in kinds and all("=" in item for item in value):
        return dict(item.split("=", 1) for item in value)
    if len(value) == 1 and kinds - {dict, list}:
        return value[0]
    if list in kinds:
        return value
    raise InputError(f"Write each --{name.replace('_', '-')} as KEY=VALUE.")
