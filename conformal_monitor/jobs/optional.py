"""Steps that a job can do without."""

from collections.abc import Iterator
from contextlib import contextmanager

from conformal_monitor.core.errors import warn


@contextmanager
def optional_step(what: str) -> Iterator[None]:
    """Work that explains a verdict must not be able to hold one up."""
    try:
        yield
    except Exception as error:  # noqa: BLE001
        warn(f"{what} failed ({type(error).__name__}: {error}). The verdicts are not affected.")
