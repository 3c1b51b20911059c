"""The exceptions and the warning that the package raises on purpose."""

import warnings


class ConformalMonitorError(Exception):
    """A failure whose message names its cause and remedy."""


class InputError(ConformalMonitorError, ValueError):
    """The data or options cannot be used as they are."""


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
    """The result stands, but something about the input deserves a look."""


def warn(message: str) -> None:
    """A notice: the command prints it on standard error, and the exit code stays 0."""
    warnings.warn(message, ConformalMonitorWarning, stacklevel=3)
