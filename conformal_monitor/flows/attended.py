"""A job that a person started, recorded as a flow run."""

from collections.abc import Callable
from typing import Any, TypeVar

from prefect import flow
from prefect.client.schemas.objects import State
from prefect.states import Completed, Failed

from conformal_monitor.core.errors import warn
from conformal_monitor.flows.api import api_problem
from conformal_monitor.flows.failures import describe
from conformal_monitor.flows.steps import Steps

T = TypeVar("T")


def as_flow_run(
    flow_name: str, name: str, steps: Steps, work: Callable[[], T], plain: Callable[[], T]
) -> T:
    """Do ``work`` in a flow run, or ``plain`` if Prefect cannot start one.

    The settings stay in the closures: they may hold secrets, and Prefect stores parameters.
    """
    results: list[T] = []
    errors: list[Exception] = []

    @flow(name=flow_name, flow_run_name="{name}", persist_result=False)
    def run(name: str) -> State[Any]:
        try:
            results.append(work())
        except Exception as error:  # noqa: BLE001
            # Raised again below. Prefect would print a traceback for mere bad input.
            errors.append(error)
            return Failed(message=describe(error))
        steps.publish()
        return Completed(message=steps.headline)

    if (problem := api_problem()) is None:
        try:
            state = run(name, return_state=True)
            if not (state.is_completed() or errors):
                problem = f"Prefect ended the flow run as {state.name}"
        except Exception as error:  # noqa: BLE001
            problem = f"Prefect failed ({describe(error)})"
    if errors:
        raise errors[0]
    if problem:
        warn(f"{problem}, so this run is not recorded there. MLflow has all of it.")
    return results[0] if results else plain()
