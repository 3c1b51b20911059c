"""The parts that pages are made of. Templates escape all text, so none of it can be markup."""

import base64
import hashlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from conformal_monitor._version import __version__
from conformal_monitor.core import wording
from conformal_monitor.core.errors import InputError

Tone = Literal["", "ok", "no_data", "drift", "breach"]

_COMMAND = re.compile(
    r"`((?:conformal-monitor|register|recalibrate|promote|rebaseline|rollback|--\w+)\b[^`]*)`"
)


@dataclass(frozen=True)
class Cell:
    """A figure with a ``note`` under it. ``bar`` draws a share; ``tip`` shows on hover."""

    text: str
    note: str = ""
    tone: Tone = ""
    tip: str = ""
    bar: float | None = None


@dataclass(frozen=True)
class PageTable:
    """A table whose first column names the rows. Those after ``shown`` are folded away."""

    columns: list[str]
    rows: list[list[Cell]]
    shown: int = 12


@dataclass(frozen=True)
class Tile:
    title: str
    figure: Cell


def render(template: str, **values: Any) -> str:
    made = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    return _environment().get_template(template).render(values, made=made)


def write_page(page: str, output: Path) -> None:
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {output} ({error.strerror}). Give another --output."
        ) from None


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    style, in_notebooks, script = (
        files(__package__).joinpath("templates", name).read_text("utf-8")
        for name in ("page.css", "notebook.css", "hover.js")
    )
    environment.filters["prose"] = _prose
    environment.globals |= {
        "style": Markup(style),
        "scoped_style": Markup(_scoped(style + in_notebooks)),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "release": __version__,
        "wording": wording,
    }
    return environment


def _scoped(style: str) -> str:
    """The rules nested in one element. Its class is doubled to outrank the notebook's own rules."""
    own = re.sub(r"(:root|\bbody) \{", "& {", style)
    return f".conformal-monitor.conformal-monitor {{\n{own}}}"


def _prose(text: str) -> Markup:
    """Text in which our own `commands` are set as code."""
    return Markup(_COMMAND.sub(r"<code>\1</code>", str(escape(text))))
