"""The commented monitor.toml, made from the options themselves so that it cannot go stale."""

import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from pydantic.fields import FieldInfo

from conformal_monitor.core.formats import VERSIONS
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.section import Section

_INTRODUCTION = """\
## Options for conformal-monitor. Remove the # before one to set it.
## Each shows its default, or an example if it has none. A flag of the same name wins.
## Relative paths start at this file's folder. Keep secrets out of it: write ${VARIABLE}.
"""
_FIRST = [
    *("data", "probability", "label", "labels", "id", "label_delay"),
    *("time", "every", "rows"),
    *("schedule", "notify", "webhook"),
]
_MODELS = """\
## ---- Models ----

## Options above apply to every model, and options in a model's table to that model alone.
## `conformal-monitor serve` audits each model that has a table."""


def sections() -> Iterator[tuple[str, dict[str, FieldInfo]]]:
    """Each group's title and options."""
    for section in Settings.__bases__:
        assert issubclass(section, Section)
        yield (section.__doc__ or "").splitlines()[0], section.model_fields


def has_default(field: FieldInfo) -> bool:
    return field.default not in (None, (), [], {})


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_key(str(key))} = {as_toml(item)}" for key, item in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def commented_config(name: str | None = None) -> str:
    parts = [f"{_INTRODUCTION}\nformat_version = {VERSIONS['config']}"]
    groups = {"Start here": _FIRST} | {
        title: [key for key in fields if key not in _FIRST] for title, fields in sections()
    }
    for title, keys in groups.items():
        parts += [f"## ---- {title} ----", *map(_option, keys)]
    table = f"[models.{_key(name)}]" if name else "# [models.NAME]"
    return "\n\n".join([*parts, f"{_MODELS}\n{table}"]) + "\n"


def _option(key: str) -> str:
    field = Settings.model_fields[key]
    words, value = field.description or "", field.default
    if field.examples and not has_default(field):
        words, value = f"{words} For example:", field.examples[0]
    lines = textwrap.wrap(words, 100, initial_indent="## ", subsequent_indent="## ")
    return "\n".join([*lines, f"# {key} = {as_toml(value)}"])


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else as_toml(text)
