"""Printing windows and events as they enter the ledger."""

from collections.abc import Callable, Sequence

from conformal_monitor.cli import window_rows
from conformal_monitor.cli.output import notice, print_json, say, wrapped
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.core.standing import TROUBLE
from conformal_monitor.loop.interfaces import Observer

_NOTICES = ("stale_rule", "no_data", "data_resumed", "changed_rows", "unlabelled", "costs")
# An incident's own message already holds its diagnosis and what it waits for.
_SAID_WITH_THE_INCIDENT = ("diagnosis", "waiting")
_MOST_NOTICES = 20


class LedgerPrinter(Observer):
    def __init__(
        self, as_json: bool = False, after_window: Callable[[int], None] | None = None
    ) -> None:
        self._as_json, self._after_window = as_json, after_window
        self._needs_header = True
        self._noticed: set[str] = set()
        self._incident_in: int | None = None

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        for item in items:
            if isinstance(item, Event):
                self._event(item)
            else:
                self._window(item)

    def _window(self, record: WindowRecord) -> None:
        if self._as_json:
            print_json(window_rows.as_json(record))
        else:
            if self._needs_header:
                say(window_rows.header(record))
                self._needs_header = False
            say(window_rows.row(record))
        for text in (*record.notices, *record.verdict.notices):
            self._notice_once(text, record.number)
        if self._after_window:
            self._after_window(record.number)

    def _event(self, event: Event) -> None:
        if event.kind in _SAID_WITH_THE_INCIDENT and event.window == self._incident_in:
            return
        if event.kind == "adopted" and not event.window:
            return  # that the first champion starts at the first window is no news
        if event.kind in TROUBLE:
            self._incident_in = event.window
        if event.kind in _NOTICES:
            notice(wrapped(f"Notice: {event.message}"))
        elif self._as_json:
            notice(event.message)
        else:
            say(wrapped(event.message, indent="  > "))

    def _notice_once(self, text: str, window: int) -> None:
        # Notices that differ only in their figures would bury a backfill's verdicts.
        kind = "".join(character for character in text if character.isalpha())
        if kind not in self._noticed and len(self._noticed) < _MOST_NOTICES:
            self._noticed.add(kind)
            notice(wrapped(f"Notice (window {window}): {text}"))
