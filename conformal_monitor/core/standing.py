"""How a model stands: one status and one next step. ``loop.status`` works them out."""

from dataclasses import dataclass
from enum import StrEnum

from conformal_monitor.core.inputs import Label
from conformal_monitor.core.verdict import Status

TROUBLE = (Status.DRIFT, Status.BREACH)
SEVERITY = {Status.NO_DATA: 0, Status.OK: 0, Status.DRIFT: 1, Status.BREACH: 2}
RECENT_WINDOWS = 20


class NextStep(StrEnum):
    NOTHING = "nothing"
    AUDIT = "audit"  # no labelled window has met the champion yet
    CHECK_DATA = "check_data"  # rows or labels have stopped
    RELOAD = "reload"  # servers use another version than the champion
    PROMOTE = "promote"
    AWAIT_ROWS = "await_rows"
    AWAIT_RECALIBRATION = "await_recalibration"  # it has its rows, and runs next
    RECALIBRATE = "recalibrate"  # a promise is broken, and nothing automatic will follow
    RETRAIN = "retrain"
    REVISE_BUDGET = "revise_budget"
    REBASELINE = "rebaseline"


@dataclass(frozen=True)
class Standing:
    """``version`` is the one that the status is about: the champion, unless servers lag behind.

    ``reason`` is a sentence on why the step is due. ``silence`` says what is not being checked.
    """

    status: Status
    step: NextStep
    champion: int
    version: int
    reason: str = ""
    silence: str = ""
    broken: tuple[Label, ...] = ()
    drifted: bool = False
    challenger: int | None = None
    undelivered: int = 0
    waiting: int = 0  # windows whose labels are not fit to be tested yet
