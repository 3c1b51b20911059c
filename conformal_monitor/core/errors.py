"""The exceptions and the warning that the package raises on purpose."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listeners: ContextVar[tuple[Callable[[str], None], ...]] = ContextVar("listeners", default=())


class ConformalMonitorError(Exception):
    """A failure whose message names its cause and remedy.

    Examples
    --------
    >>> try:
    ...     cm.ssbc(n=5, alpha=0.1, delta=0.1)
    ... except cm.ConformalMonitorError as error:
    ...     print(type(error).__name__)
    InfeasibleError
    """


class InputError(ConformalMonitorError, ValueError):
    """The data or options cannot be used as they are.

    Examples
    --------
    >>> try:
    ...     cm.calibrate([0.2, 1.7], [0, 1])
    ... except cm.InputError as error:
    ...     print(error)
    Probabilities must lie between 0 and 1, but the row at position 1 has 1.7. ...
    """


class UnusableRowsError(InputError):
    """Rows were read, but no rule can be calibrated on them."""


class InfeasibleError(InputError):
    """Too few calibration rows for the requested promise.

    Attributes
    ----------
    n, rows_needed
        The rows at hand, and the fewest that would do.
    nearest_alpha
        The smallest alpha, to three decimals, that ``n`` rows support; None if there is none.
    label
        The class, if the request was for one.

    Examples
    --------
    >>> try:
    ...     cm.ssbc(n=10, alpha=0.1, delta=0.1)
    ... except cm.InfeasibleError as error:
    ...     print(error.rows_needed, error.nearest_alpha)
    22 0.206
    """

    def __init__(
        self,
        message: str,
        n: int = 0,
        rows_needed: int = 0,
        nearest_alpha: float | None = None,
        label: object = None,
    ) -> None:
        super().__init__(message)
        self.n = n
        self.rows_needed = rows_needed
        self.nearest_alpha = nearest_alpha
        self.label = label


class ConformalMonitorWarning(UserWarning):
    """The result stands, but something about the input deserves a look.

    Examples
    --------
    To make every notice an error, as a strict pipeline might:

    >>> import warnings
    >>> warnings.simplefilter("error", cm.ConformalMonitorWarning)
    """


def warn(message: str) -> None:
    """A notice: the command prints it on standard error, and the exit code stays 0."""
    listeners = _listeners.get()
    if not listeners:
        warnings.warn(message, ConformalMonitorWarning, stacklevel=_levels_to_caller())
        return
    token = _listeners.set(listeners[:-1])
    try:
        listeners[-1](message)
    finally:
        _listeners.reset(token)


@contextmanager
def notices_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Hand notices to ``listener`` instead of warning. It may pass them on with :func:`warn`."""
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield
    finally:
        _listeners.reset(token)


def _levels_to_caller() -> int:
    """So that a warning points at the user's own line."""
    frame, levels = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("conformal_monitor"):
        frame, levels = frame.f_back, levels + 1
    return levels
