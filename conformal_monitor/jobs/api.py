"""The audit and recalibration jobs, as Python users call them."""

from pathlib import Path
from typing import Any

from conformal_monitor.jobs.audit import AuditResult, run_audit
from conformal_monitor.jobs.recalibrate import Decision, run_recalibration
from conformal_monitor.settings.file import settings_for


def audit(
    name: str, data: Any = None, *, config: str | Path | None = None, **options: Any
) -> AuditResult:
    """Audit every closed window that the model's ledger does not hold yet, and act on a breach.

    Parameters
    ----------
    data
        The whole log so far: a path, a database URL, or a pandas, Polars, Arrow or Spark frame.
    config
        A monitor.toml to take options from.
    **options
        Any key of monitor.toml, such as ``label="y", rows=500``.

    Returns
    -------
    AuditResult
        ``status`` is the worst that was met, or ``no_data`` if nothing was checked.
        ``to_frame()`` has a row for each new window, and each of ``events`` has a ``kind`` and a
        ``message``.
    """
    return run_audit(name, settings_for(name, config, options), data=data)


def recalibrate(
    name: str,
    data: Any = None,
    *,
    force: bool = False,
    config: str | Path | None = None,
    **options: Any,
) -> Decision:
    """Act on an incident that ``audit`` found; with ``force``, recalibrate without one.

    Takes the arguments of :func:`audit`. The result has an ``outcome`` (``promoted``,
    ``challenger``, ``retrain``, ``waiting`` or ``not_needed``), a ``version`` and a ``message``.
    """
    return run_recalibration(name, settings_for(name, config, options), data=data, force=force)
