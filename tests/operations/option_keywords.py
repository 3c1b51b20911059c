"""The source of settings/keywords.py. Rewrite it: python -m tests.operations.option_tables"""

import subprocess
import sys
from dataclasses import fields
from datetime import timedelta
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

from pydantic import SecretStr

from conformal_monitor.settings import verbs
from conformal_monitor.settings.combined import Settings
from tests.support import ROOT

MODULE = ROOT / "conformal_monitor" / "settings" / "keywords.py"
HEAD = '''"""The options as typed keywords, for editors and type checkers.

Made from the settings by ``python -m tests.operations.option_tables``.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Any, Literal, TypedDict
'''
# Python callers may give more than a config file can hold.
WIDER = {
    "label": "Any",
    "positive": "Any",
    "classes": "Any",
    "always_include": "Any",
    "where": "Mapping[str, Any]",
    "prediction_log": "str | PathLike[str] | None",
    "since": "str | date | None",
    "complete_until": "str | date | None",
}
PACKAGING = {
    "input_example": "Any",
    "signature": "Any",
    "policy": "Any",
    "metadata": "dict[str, Any] | None",
    "extra_pip_requirements": "Sequence[str]",
}
# These are arguments of their own, or mean nothing in Python.
LEFT_OUT = {"data", "base_model", "audit_data", "fail_on"}


def source():
    from conformal_monitor.tracking.packaging.saving import Options

    classes = {
        name.title(): {key: _type(key) for key in options if key not in LEFT_OUT}
        for name, options in vars(verbs).items()
        if name.isupper() and not name.startswith("_")
    }
    classes["Package"] = {f.name: PACKAGING.get(f.name) or _type(f.name) for f in fields(Options)}
    text = HEAD + "".join(
        f"\n\nclass {name}(TypedDict, total=False):\n"
        + "".join(f"    {key}: {kind}\n" for key, kind in keys.items())
        for name, keys in classes.items()
    )
    formatter = [sys.executable, "-m", "ruff", "format", "--stdin-filename", MODULE]
    return subprocess.run(formatter, input=text, capture_output=True, text=True, check=True).stdout


def _type(key):
    field = Settings.model_fields[key]
    is_path = (field.json_schema_extra or {}).get("path")
    kinds = dict.fromkeys(_kinds(field.annotation, is_path))
    return WIDER.get(key) or " | ".join(sorted(kinds, key=lambda kind: kind == "None"))


def _kinds(annotation, is_path=False):
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return [kind for member in arguments for kind in _kinds(member, is_path)]
    if origin is Annotated:
        return _kinds(arguments[0], is_path)
    if origin is Literal:
        return [f"Literal[{', '.join(map(repr, arguments))}]"]
    if origin is dict:
        return [f"Mapping[Any, {' | '.join(_kinds(arguments[1]))}]"]
    if origin in (list, tuple):
        items = _kinds(arguments[0], is_path)
        return [*(items if "str" in items else []), f"Sequence[{' | '.join(items)}]"]
    if annotation in (str, SecretStr):
        return ["str", "PathLike[str]"] if is_path else ["str"]
    return {NoneType: ["None"], timedelta: ["str", "timedelta"]}.get(
        annotation, [annotation.__name__]
    )
