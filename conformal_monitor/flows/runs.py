"""A job as Prefect shows it: its stages as tasks, its events, and a summary on the run's page."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar
from uuid import NAMESPACE_URL, uuid5

from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.events import emit_event
from prefect.states import Completed, Failed

from conformal_monitor.core.errors import notices_to, warn
from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.flows import summary
from conformal_monitor.flows.client import AUDIT_FLOW, RECALIBRATION_FLOW, api_problem, slug
from conformal_monitor.flows.failures import describe
from conformal_monitor.jobs.audit import AuditResult, Decision, run_audit, run_recalibration
from conformal_monitor.loop.interfaces import Observer, Stage
from conformal_monitor.settings.combined import Settings

T = TypeVar("T")

RECALIBRATION_NEEDED = "conformal-monitor.recalibration-needed"


class Run(Observer):
    """Runs jobs for one model inside a flow run, and then publishes what they did.

    Publishing is a step of its own so that a job's result outlives a Prefect that is down.
    """

    def __init__(self, name: str, settings: Settings, observer: Observer | None = None) -> None:
        self._name, self._settings, self._observer = name, settings, observer or Observer()
        self._key = self._page = self.headline = ""

    def audit(self, *, inline: bool) -> AuditResult:
        with _kept_notices() as notices:
            result = run_audit(self._name, self._settings, inline=inline, observer=self)
        self._key, self.headline = "audit", summary.audit_headline(result)
        link = self._settings.for_browsers(result.link)
        self._page = summary.markdown(
            self._name, self.headline, link, result.events, notices, result.windows
        )
        return result

    def recalibrate(self, *, force: bool) -> Decision:
        with _kept_notices() as notices:
            decision = run_recalibration(self._name, self._settings, force=force, observer=self)
        self._key, self.headline = "recalibration", decision.message
        others = [event for event in decision.events if event.kind != decision.outcome]
        link = self._settings.for_browsers(decision.link)
        self._page = summary.markdown(self._name, self.headline, link, others, notices)
        return decision

    def publish(self) -> None:
        create_markdown_artifact(self._page, key=f"{self._key}-{slug(self._name)}")

    def stage(self, name: Stage, work: Callable[[], T]) -> T:
        """A task that is never retried or cached: the job as a whole is the unit of both."""
        attempt = _Attempt(work)

        @task(name=name, task_run_name=name, retries=0, cache_policy=NO_CACHE, persist_result=False)
        def run() -> State[Any]:
            return attempt.make() or Completed()

        with attempt.despite_prefect():
            run(return_state=True)
        return attempt.result(otherwise=work)

    def committed(self, items: Sequence[WindowRecord | Event]) -> None:
        for event in items:
            if isinstance(event, Event):
                about = {"model": self._name, "version": event.version, "window": event.window}
                payload = about | {"message": event.message}
                kind = f"conformal-monitor.{event.kind}"
                emit_event(kind, _resource(self._name), payload=payload)
        self._observer.committed(items)


def audit_with_prefect(name: str, settings: Settings, observer: Observer) -> AuditResult:
    """Work through the whole backlog, recalibrating on the way, even if Prefect is down."""
    run = Run(name, settings, observer)
    return _as_flow_run(
        AUDIT_FLOW,
        name,
        run,
        work=lambda: run.audit(inline=True),
        plain=lambda: run_audit(name, settings, observer=observer),
    )


def recalibrate_with_prefect(name: str, settings: Settings, *, force: bool = False) -> Decision:
    run = Run(name, settings)
    return _as_flow_run(
        RECALIBRATION_FLOW,
        name,
        run,
        work=lambda: run.recalibrate(force=force),
        plain=lambda: run_recalibration(name, settings, force=force),
    )


def request_recalibration(name: str, config: str, need_key: str) -> None:
    """Prefect confirms nothing here. If the event is lost, the next audit finds the need."""
    identity = uuid5(NAMESPACE_URL, f"{resource_id(name)}/{need_key}")
    payload = {"model": name, "config": config}
    emit_event(RECALIBRATION_NEEDED, _resource(name), payload=payload, id=identity)


def resource_id(name: str) -> str:
    return f"conformal-monitor.model.{slug(name)}"


def _resource(name: str) -> dict[str, str]:
    return {"prefect.resource.id": resource_id(name), "prefect.resource.name": name[:250]}


class _Attempt(Generic[T]):
    """Work that Prefect watches, but whose result and errors never pass through it.

    Prefect stores parameters and logs tracebacks, and both may hold secrets.
    """

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work
        self._results: list[T] = []
        self.error: Exception | None = None

    def make(self) -> State[Any] | None:
        """The state to end in, if the work failed."""
        try:
            self._results.append(self._work())
        except Exception as error:  # noqa: BLE001
            self.error = error
            return Failed(message=describe(error))
        return None

    @contextmanager
    def despite_prefect(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001
            if self.error is None:
                _not_recorded(f"Prefect failed ({describe(error)})")

    def result(self, otherwise: Callable[[], T]) -> T:
        """``otherwise`` does the work if Prefect never started it."""
        if self.error is not None:
            raise self.error
        return self._results[0] if self._results else otherwise()


def _as_flow_run(
    flow_name: str, name: str, run: Run, work: Callable[[], T], plain: Callable[[], T]
) -> T:
    """Do ``work`` in a flow run, or ``plain`` if Prefect cannot start one."""
    attempt = _Attempt(work)

    @flow(name=flow_name, flow_run_name="{name}", persist_result=False)
    def attended(name: str) -> State[Any]:
        if failed := attempt.make():
            return failed
        run.publish()
        return Completed(message=run.headline)

    if problem := api_problem():
        _not_recorded(problem)
        return plain()
    with attempt.despite_prefect():
        state = attended(name, return_state=True)
        if not (state.is_completed() or attempt.error):
            _not_recorded(f"Prefect ended the flow run as {state.name}")
    return attempt.result(otherwise=plain)


def _not_recorded(problem: str) -> None:
    warn(f"{problem}, so this run is not recorded there. MLflow has all of it.")


@contextmanager
def _kept_notices() -> Iterator[list[str]]:
    notices: list[str] = []

    def keep(text: str) -> None:
        notices.append(text)
        warn(text)

    with notices_to(keep):
        yield notices
