"""The base of every group of options."""

import os
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Section(BaseModel):
    """A group of options. A field ``label_delay`` is also a config key and ``--label-delay``."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _paths_as_text(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {key: _as_text(value) for key, value in options.items()}


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple | set) and any(isinstance(v, os.PathLike) for v in value):
        return [_as_text(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def option(
    default: Any, description: str, *, example: Any = None, path: bool = False, **limits: Any
) -> Any:
    """An option. ``example`` is what ``init`` shows if there is no default.

    A relative ``path`` in a config file starts at that file's folder.
    """
    return Field(
        default,
        description=description,
        examples=None if example is None else [example],
        json_schema_extra={"path": path},
        **limits,
    )
