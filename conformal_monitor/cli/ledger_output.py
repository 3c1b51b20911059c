"""Printing windows and events as they enter the ledger."""

from typing import TYPE_CHECKING

from conformal_monitor.cli import window_rows
from conformal_monitor.cli.output import notice, print_json, say, wrapped

if TYPE_CHECKING:
    from conformal_monitor.core.history import Event, WindowRecord

_NOTICES = ("stale_rule", "no_data", "data_resumed", "changed_rows", "unlabelled", "costs")
# An incident's own message already holds its diagnosis and what it waits for.
_SAID_WITH_THE_INCIDENT = ("diagnosis", "waiting")
_MOST_NOTICES = 20


class LedgerPrinter:
    def __init__(self, as_json: bool = False) -> None:
        self._as_json = as_json
        self._needs_header = True
        self._noticed: set[str] = set()
        self._last_said = ""

    def window(self, record: "WindowRecord") -> None:
        if self._as_json:
            print_json(window_rows.as_json(record))
        else:
            if self._needs_header:
                say(window_rows.header(record))
                self._needs_header = False
            say(window_rows.row(record))
        for text in (*record.notices, *record.verdict.notices):
            self._notice_once(text, record.number)

    def event(self, event: "Event") -> None:
        if event.kind in _SAID_WITH_THE_INCIDENT and event.message in self._last_said:
            return
        if event.kind == "adopted" and not event.window:
            return  # that the first champion starts at the first window is no news
        self._last_said = event.message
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
