"""What the loop remembers between runs. Ledgers store it: see ``core.formats`` to change it."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, model_validator

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.formats import Json
from conformal_monitor.core.history import Baseline, WindowRecord
from conformal_monitor.core.rule import Rule
from conformal_monitor.core.standing import SEVERITY
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.core.windows import Window, WindowCounts


class Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")


class BaselineState(Stored):
    """A baseline that rows may still be judged by, with its evidence and its incident so far."""

    number: int
    version: int
    first_window: int
    rule: Json
    audit: Json
    run_id: str
    monitor: Json | None = None
    table: Json | None = None

    status: Status = Status.OK
    onset: int | None = None
    explanation: str = ""
    broken: list[bool | int | float | str] = []
    drifted: bool = False

    # Each of these is announced once.
    wait_announced: str | None = None  # the key of the recalibration that lacked rows
    refusal: str | None = None  # why a candidate failed its gate
    stale_rule_announced: bool = False
    costs_announced: bool = False

    is_followed: bool = False  # servers take it up by themselves
    tracked_since: int | None = None  # the first window of the versions that tracking went through

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, stored: Any) -> Any:
        if "said" not in stored:
            return stored
        said = stored["said"]
        return {key: value for key, value in stored.items() if key != "said"} | {
            "wait_announced": said.get("waiting"),
            "refusal": "" if "retrain" in said else None,
            "stale_rule_announced": "stale_rule" in said,
            "costs_announced": "costs" in said,
        }

    @property
    def rule_id(self) -> str:
        return str(self.rule["rule_id"])

    @property
    def watched_since(self) -> int:
        """The first window that says something about this baseline."""
        return self.tracked_since or self.first_window

    def take_in(self, verdict: Verdict, may_end: bool = False) -> None:
        """A verdict on a window from before the onset does not end an incident."""
        stands = may_end or SEVERITY[verdict.status] >= SEVERITY[self.status]
        if verdict.status != Status.NO_DATA and stands:
            self.status, self.onset = verdict.status, verdict.onset
            self.explanation = verdict.explanation
            self.broken, self.drifted = list(verdict.broken), verdict.drifted

    def open(self) -> Baseline:
        audit = Audit.from_dict(self.audit, Rule.from_dict(self.rule))
        return Baseline(self.number, self.version, audit, self.first_window)


class Challenger(Stored):
    version: int
    passed: bool
    reason: str
    details: Json


class DueRecalibration(Stored):
    ready: bool
    message: str


class Debt(Stored):
    """A class owes enough misses to be repaired, although no test has fired."""

    message: str
    is_left_to_people: bool


class Price(Stored):
    deferral: float
    wrong_singleton: float
    no_signal: bool = False


class LatestWindows(Stored):
    """The last window's size, and the last labelled window with the baselines that judged it."""

    rows: int = 0
    labelled: int = 0
    judged: int = 0
    judged_by: list[int] = []  # the first speaks for the window


class WaitingWindow(Stored):
    """The counts, by rule, of a window whose labels are not fit to be tested yet."""

    window: Json
    by_rule: dict[str, Json]
    default: str
    notices: list[str]
    biased: bool
    digest: str

    @classmethod
    def of(cls, counted: WindowCounts) -> Self:
        return cls(
            window=counted.window.to_dict(),
            by_rule={rule_id: counts.to_dict() for rule_id, counts in counted.by_rule.items()},
            default=counted.default,
            notices=list(counted.notices),
            biased=counted.biased,
            digest=counted.digest,
        )

    def open(self) -> WindowCounts:
        return WindowCounts(
            Window.from_dict(self.window),
            {rule_id: Counts.from_dict(stored) for rule_id, stored in self.by_rule.items()},
            notices=tuple(self.notices),
            biased=self.biased,
            digest=self.digest,
            default=self.default,
        )


class LateLabels(Stored):
    """What ``loop.open_windows`` remembers. It reaches back no further than the horizon."""

    now: int = 0  # the newest window at the last look
    waiting: dict[int, WaitingWindow] = {}
    incomplete: list[int] = []  # windows that lacked labels when they were last tested or held
    revised: list[int] = []  # waiting windows whose new labels are not in their record yet
    unfinished: bool = False
    maturity: Json | None = None
    estimators: dict[str, Json] = {}  # by rule
    are_late: bool = False
    last_arrival: int = 0  # the newest window when a late label last came
    longest_pause: int = 1

    def note_arrival(self, now: int) -> None:
        if self.last_arrival:
            self.longest_pause = max(self.longest_pause, now - self.last_arrival)
        self.last_arrival = max(self.last_arrival, now)


class PendingAlert(Stored):
    alert: Json
    delivered_to: list[str] = []


class AliasMove(Stored):
    """``to`` None removes the alias. With ``only_from``, a move by hand in between wins."""

    alias: str
    to: int | None
    only_from: int | None = None

    def applies_to(self, current: int | None) -> bool:
        return current != self.to and self.only_from in (None, current)


class State(Stored):
    """All that the next run needs. Its size does not grow with the history."""

    last_window: int = 0
    latest: LatestWindows = LatestWindows()
    position: Json | None = None
    recent_digests: list[tuple[Json, str]] = []
    checked_columns: str | None = None
    last_biased_window: int = 0
    last_watched_window: int = 0
    labels: LateLabels = LateLabels()

    champion: int = 0
    baselines: list[BaselineState] = []
    baselines_made: int = 0
    former_champions: list[int] = []
    challenger: Challenger | None = None
    recalibrator: Json | None = None
    due: DueRecalibration | None = None
    debt: Debt | None = None
    decided: str | None = None
    rolled_back: bool = False

    registered_price: Price | None = None  # of the last model that a person supplied
    price: Price | None = None  # of its latest recalibration
    last_costly_window: int | None = None
    last_signalless_window: int | None = None
    last_refused_window: int | None = None
    unknown_classes: dict[str, int] = {}  # the last window with each such label

    silent: dict[str, str] = {}  # what has stopped arriving, and how that was announced
    rows_seen: tuple[int, str] | None = None
    labelled_share: float = 1.0
    unlabelled_rows: int = 0
    outbox: list[PendingAlert] = []

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, stored: Any) -> Any:
        if not isinstance(silent := stored.get("silent"), list):
            return stored
        return stored | {"silent": {what: f"No new {what} are arriving." for what in silent}}

    def baseline(self, number: int) -> BaselineState | None:
        return next((baseline for baseline in self.baselines if baseline.number == number), None)

    def take_in(self, record: WindowRecord) -> None:
        """Keep what the status needs to know of a new window, or of a revised one."""
        if record.number >= self.last_window:
            self.last_window = record.number
            self.latest.rows, self.latest.labelled = record.rows, record.labelled
        if record.labelled and record.number >= self.latest.judged:
            self.latest.judged = record.number
            self.latest.judged_by = [part.baseline for part in record.parts]
