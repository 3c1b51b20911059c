"""The two jobs, with what Prefect adds to them: events, and a summary on the run's page."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prefect.artifacts import create_markdown_artifact

from conformal_monitor.core.errors import ConformalMonitorWarning
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.flows import events, summary
from conformal_monitor.flows.names import slug
from conformal_monitor.jobs.audit import AuditResult, run_audit
from conformal_monitor.jobs.recalibrate import Decision, run_recalibration
from conformal_monitor.settings.combined import Settings


class Steps:
    """Runs jobs for one model, and then publishes what they did.

    Publishing is a step of its own so that a job's result outlives a Prefect that is down.
    """

    def __init__(
        self, name: str, settings: Settings, on_notice: Callable[[str], None] | None = None
    ) -> None:
        self._name, self._settings, self._on_notice = name, settings, on_notice
        self._key = self._page = self.headline = ""

    def audit(
        self,
        *,
        inline: bool,
        on_window: Callable[[WindowRecord], None] | None = None,
        on_event: Callable[[Event], None] | None = None,
    ) -> AuditResult:
        def tell(event: Event) -> None:
            events.announce(self._name, event)
            if on_event:
                on_event(event)

        with self._notices() as notices:
            result = run_audit(
                self._name, self._settings, inline=inline, on_window=on_window, on_event=tell
            )
        self._key, self.headline = "audit", summary.audit_headline(result)
        link = self._settings.for_browsers(result.link)
        self._page = summary.markdown(
            self._name, self.headline, link, result.events, notices, result.windows
        )
        return result

    def recalibrate(self, *, force: bool) -> Decision:
        with self._notices() as notices:
            decision = run_recalibration(self._name, self._settings, force=force)
        for event in decision.events:
            events.announce(self._name, event)
        self._key, self.headline = "recalibration", decision.message
        others = [event for event in decision.events if event.message != decision.message]
        link = self._settings.for_browsers(decision.link)
        self._page = summary.markdown(self._name, self.headline, link, others, notices)
        return decision

    def publish(self) -> None:
        create_markdown_artifact(self._page, key=f"{self._key}-{slug(self._name)}")

    @contextmanager
    def _notices(self) -> Iterator[list[str]]:
        notices: list[str] = []
        with warnings.catch_warnings():
            show = warnings.showwarning

            def keep(message: Any, category: Any, *where: Any, **details: Any) -> None:
                ours = issubclass(category, ConformalMonitorWarning)
                if ours:
                    notices.append(str(message))
                if ours and self._on_notice:
                    self._on_notice(str(message))
                else:
                    show(message, category, *where, **details)

            warnings.showwarning = keep
            yield notices
