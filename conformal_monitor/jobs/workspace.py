"""Keeping an Evidently workspace up to date."""

from collections.abc import Sequence
from dataclasses import dataclass

from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.jobs.optional import optional_step
from conformal_monitor.loop.interfaces import Observer


@dataclass
class WorkspaceWriter(Observer):
    """Safe to repeat: a window that the workspace holds already is not added again."""

    folder: str
    name: str

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        if windows := [item for item in items if isinstance(item, WindowRecord)]:
            with optional_step("Writing to the Evidently workspace"):
                from conformal_monitor.reporting.evidently.workspace import write_windows

                write_windows(self.folder, self.name, windows)
