"""What has fired against a baseline. It stays until there is a new one."""

from dataclasses import asdict, dataclass
from typing import Literal, Self

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Label

# In order of precedence.
Kind = Literal["promise", "budget", "drift", "segment"]


@dataclass(frozen=True)
class Finding:
    """An alarm with its onset and its reason as a clause; ``label`` is a broken promise's class."""

    kind: Kind
    onset: int
    reason: str
    label: Label | None = None

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(**stored)
