"""A channel's address is a secret, so it is looked up only at the moment of sending."""

import os
import re
from typing import Any

_BLOCK = "block:"
_VARIABLE = re.compile(r"\$\{(\w+)\}|^\$(\w+)$")


class DeliveryError(Exception):
    """Why an alert could not be sent, in words that hold no secret."""


def public_name(written: str) -> str:
    """The variable, the block or the URL's scheme."""
    if written.startswith(_BLOCK):
        return written
    if variable := _VARIABLE.match(written):
        return variable[1] or variable[2]
    return written.partition("://")[0].lower()


def resolve(written: str) -> Any:
    """The URL with its variables filled in, or a Prefect notification block."""
    if written.startswith(_BLOCK):
        return _from_block(written.removeprefix(_BLOCK))
    if unset := unset_in(written):
        raise DeliveryError(f"the environment variable {unset[0]} is not set")
    return _VARIABLE.sub(lambda found: _from_environment(found[1] or found[2]), written)


def unset_in(written: str) -> list[str]:
    names = (braced or bare for braced, bare in _VARIABLE.findall(written))
    return [name for name in names if not _from_environment(name)]


def _from_environment(name: str) -> str:
    # A secret that was mounted from a file often ends in a newline.
    return os.environ.get(name, "").strip()


def _from_block(slug: str) -> Any:
    from prefect.blocks.abstract import NotificationBlock
    from prefect.blocks.core import Block
    from prefect.blocks.system import Secret

    try:
        block = Block.load(slug)
    except ValueError:
        raise DeliveryError(f"Prefect has no block {slug}") from None
    if isinstance(block, Secret):
        return str(block.get()).strip()
    if not isinstance(block, NotificationBlock):
        raise DeliveryError(f"{slug} is neither a Secret nor a notification block")
    return block
