"""What has fired against a baseline. It stays until there is a new one."""

from dataclasses import asdict, dataclass
from typing import Literal, Self

from conformal_monitor.core.formats import Json
from conformal_monitor.core.inputs import Label

# The first kind that has fired gives the onset.
Kind = Literal["promise", "drift", "budget", "segment"]


@dataclass(frozen=True)
class Finding:
    """An alarm with its onset and its reason as a clause.

    ``label`` is the class of a broken promise, and ``window`` the one in which the alarm came.
    """

    kind: Kind
    onset: int
    reason: str
    label: Label | None = None
    window: int = 0

    def sentence(self, now: int) -> str:
        dated = f", as of window {self.window}" if self.window < now else ""
        return f"{self.reason[0].upper()}{self.reason[1:]}{dated}."

    def to_dict(self) -> Json:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        return cls(**stored)
