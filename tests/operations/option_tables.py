"""The tables of options in the manual. Rewrite them: python -m tests.operations.option_tables"""

from typing import Literal, get_args, get_origin

from conformal_monitor.settings.template import as_toml, has_default, sections
from tests.operations import option_keywords
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "options.md"
MARK = "<!-- Made from the settings by `python -m tests.operations.option_tables`. -->"


def page():
    introduction = PAGE.read_text().partition(MARK)[0]
    return introduction + "\n\n".join([MARK, *(_table(*section) for section in sections())]) + "\n"


def _table(title, fields):
    rows = [f"| {' | '.join(_cells(key, field))} |" for key, field in fields.items()]
    return "\n".join([f"## {title}\n", "| Option | Default | Meaning |", "|---|---|---|", *rows])


def _cells(key, field):
    meaning = field.description.replace("*", r"\*").replace("<", r"\<").replace("$", r"\$")
    if choices := _choices(field.annotation):
        meaning += f" One of {', '.join(f'`{choice}`' for choice in choices)}."
    elif field.examples:
        meaning += f" Example: `{as_toml(field.examples[0])}`."
    default = f"`{as_toml(field.default)}`" if has_default(field) else ""
    return [f"`{key}`", default, meaning.replace("|", r"\|")]


def _choices(annotation):
    members = [annotation] if get_origin(annotation) is Literal else get_args(annotation)
    members = [member for member in members if member is not type(None)]
    return get_args(members[0]) if [*map(get_origin, members)] == [Literal] else ()


if __name__ == "__main__":
    PAGE.write_text(page())
    option_keywords.MODULE.write_text(option_keywords.source())
