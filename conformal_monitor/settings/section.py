"""The base of every group of options."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A group of options. A field ``label_delay`` is also a config key and ``--label-delay``."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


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
