"""The verbs that Python users call.

Each takes the keys of monitor.toml as keywords, and reads such a file only if ``config`` names
one. Jobs are imported on use, since MLflow takes seconds to load.
"""

import functools
import inspect
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, Unpack

from conformal_monitor.core.errors import ConformalMonitorError, notices_to, warn
from conformal_monitor.settings import keywords
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import settings_for

if TYPE_CHECKING:
    from mlflow.models.model import ModelInfo

    from conformal_monitor.core.audit import Audit
    from conformal_monitor.core.history import History
    from conformal_monitor.jobs.audit import AuditResult, Decision
    from conformal_monitor.jobs.backtest_result import Backtest
    from conformal_monitor.jobs.register import Registration
    from conformal_monitor.reporting.situation import Situation

P = ParamSpec("P")
T = TypeVar("T")

# Text in quotes is the user's own, or a command to be typed as it is.
_FLAG = re.compile(
    r"""`[^`]*`|(?<!\w)'[^']*'|"[^"]*"|(?<![\w-])--(?P<no>no-)?(?P<name>[a-z][a-z-]*[a-z])"""
    r"(?: (?P<value>[A-Z]+(?:=[A-Z]+)?|\d+[a-z]*)\b)?"
)


def _verb(options: Any = None) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Shows ``options`` in the signature, warns of idle ones, and speaks of keywords, not flags."""
    typed: dict[str, Any] = options.__annotations__ if options else {}

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        own = {n: p for n, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
        known = {*Settings.model_fields, *own}

        @functools.wraps(function)
        def call(*arguments: P.args, **given: P.kwargs) -> T:
            for name in given:
                if "config" in own and name in known and name not in typed and name not in own:
                    warn(_idle(name, function.__name__))
            try:
                with notices_to(lambda text: warn(_with_keywords(text, known))):
                    return function(*arguments, **given)
            except ConformalMonitorError as error:
                error.args = (_with_keywords(str(error), known), *error.args[1:])
                raise

        fields, keyword_only = Settings.model_fields, inspect.Parameter.KEYWORD_ONLY
        shown = [
            inspect.Parameter(
                name,
                keyword_only,
                default=fields[name].default if name in fields else None,
                annotation=kind,
            )
            for name, kind in typed.items()
            if name not in own
        ]
        rest = [p for name, p in signature.parameters.items() if name not in own]
        call.__signature__ = signature.replace(parameters=[*own.values(), *shown, *rest])  # type: ignore[attr-defined]
        return call

    return decorate


def _idle(name: str, verb: str) -> str:
    takers = {"register": keywords.Register, "audit": keywords.Audit, "backtest": keywords.Backtest}
    others = [other for other, options in takers.items() if name in options.__annotations__]
    remedy = f"Give it to {others[0]}()" if others else "It is for the command line"
    return f"`{name}` has no effect on {verb}(). {remedy}."


def _with_keywords(text: str, known: Collection[str]) -> str:
    def keyword(flag: re.Match[str]) -> str:
        name, value = (flag["name"] or "").replace("-", "_"), flag["value"]
        if name not in known:
            return flag[0]
        field = Settings.model_fields.get(name)
        if name == "force" or (field is not None and field.annotation is bool):
            return f"`{name}={not flag['no']}`" + (f" {value}" if value else "")
        if value is None:
            return f"`{name}`"
        if "=" in value:
            return f"`{name}={{{value.replace('=', ': ')}}}`"
        return f"`{name}={value if value.isdigit() or value.isupper() else repr(value)}`"

    return _FLAG.sub(keyword, text)


@_verb(keywords.Register)
def register(
    name: str,
    base_model: Any = None,
    data: Any = None,
    *,
    audit_data: Any = None,
    config: str | Path | None = None,
    **options: Unpack[keywords.Register],
) -> "Registration":
    """Split labelled rows, calibrate, audit, log a new version and make it @champion.

    Parameters
    ----------
    base_model
        An MLflow model URI, a fitted classifier, a torch module, a transformers pipeline, or a
        function from rows to probabilities. With None, ``data`` holds probabilities.
    data, audit_data
        Rows that the model was not trained on: a path, a database URL or a frame. Without
        ``audit_data``, half of ``data`` is kept for the audit.
    config
        A monitor.toml to take options from.
    **options
        Such as ``label="y", alpha=0.05``. ``label`` may also be the labels themselves.

    Raises
    ------
    InputError
        If the rows or the options cannot be used. Nothing is registered then.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn.linear_model import LogisticRegression
    >>> X, y = make_classification(2000, random_state=0)
    >>> rows = pd.DataFrame(X).add_prefix("x")
    >>> classifier = LogisticRegression().fit(rows[:1000], y[:1000])
    >>> cm.register("churn", classifier, rows.assign(y=y)[1000:], label="y").model_uri
    'models:/churn/1'
    """
    from conformal_monitor.jobs import register as job

    return job.register(name, base_model, data, audit_data, config, dict(options))


@_verb(keywords.Audit)
def audit(
    name: str,
    data: Any = None,
    *,
    config: str | Path | None = None,
    **options: Unpack[keywords.Audit],
) -> "AuditResult":
    """Audit every closed window that the model's ledger does not hold yet, and act on a breach.

    Parameters
    ----------
    data
        The whole log so far: a path, a database URL, or a pandas, Polars, Arrow or Spark frame.
    config
        A monitor.toml to take options from.
    **options
        Such as ``label="y", time="time", every="1d"``.

    Returns
    -------
    AuditResult
        ``status`` is that of :func:`status`, unless the run met a drift or a breach on its way.
        ``to_frame()`` has a row for each new window, and each of ``events`` has a ``kind`` and a
        ``message``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> result = cm.audit("churn", rows[2000:], label="y", rows=500)
    >>> result.to_frame().status.tolist()
    ['ok', 'ok', 'ok', 'ok']
    """
    from conformal_monitor.jobs.audit import run_audit

    return run_audit(name, settings_for(name, config, options), data=data)


@_verb(keywords.Audit)
def recalibrate(
    name: str,
    data: Any = None,
    *,
    force: bool = False,
    config: str | Path | None = None,
    **options: Unpack[keywords.Audit],
) -> "Decision":
    """Act on an incident that ``audit`` found; with ``force``, recalibrate without one.

    Takes the arguments of :func:`audit`. The result has an ``outcome`` (``promoted``,
    ``challenger``, ``retrain``, ``waiting`` or ``not_needed``), a ``version`` and a ``message``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> log = rows[2000:]
    >>> result = cm.audit("churn", log, label="y", rows=500)
    >>> print(cm.recalibrate("churn", log, label="y", rows=500, force=True).outcome)
    promoted
    """
    from conformal_monitor.jobs.audit import run_recalibration

    return run_recalibration(name, settings_for(name, config, options), data=data, force=force)


@_verb(keywords.Backtest)
def backtest(
    data: Any = None, *, config: str | Path | None = None, **options: Unpack[keywords.Backtest]
) -> "Backtest":
    """Show what monitoring and recalibration would have done on a labelled history.

    The first ``reference_rows`` rows go through ``register``'s code, and the rest through
    ``audit``'s. Nothing is stored.

    Parameters
    ----------
    data
        Probabilities and labels in time order: a path, a database URL or a frame.
    config
        A monitor.toml to take options from.
    **options
        Such as ``label="y", probability="p", reference_rows=2000, rows=500``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> result = cm.backtest(rows, label="y", reference_rows=2000, rows=500)
    >>> len(result.to_frame()), result.recalibrations
    (4, 0)
    """
    from conformal_monitor.jobs.backtest import run_backtest

    result = run_backtest(settings_for(None, config, options), data=data)
    for notice in result.notices:
        warn(notice)
    return result


@_verb()
def status(name: str) -> "Situation":
    """How a model stands: its ``status``, a ``headline`` and the ``next_step``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> result = cm.audit("churn", rows[2000:], label="y", rows=500)
    >>> now = cm.status("churn")
    >>> print(now.status, now.step)
    ok nothing
    """
    from conformal_monitor.jobs.status import situation_of

    return situation_of(name)


@_verb()
def history(name: str, *, last: int | None = None) -> "History":
    """A model's ``windows`` and ``events`` so far, or those of its ``last`` so many windows.

    ``to_frame()`` has a row for each window, with the columns of :func:`audit`'s.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> result = cm.audit("churn", rows[2000:], label="y", rows=500)
    >>> cm.history("churn").to_frame().index.tolist()
    [1, 2, 3, 4]
    """
    from conformal_monitor.tracking.ledger.reader import read_summary

    return read_summary(name, recent=last).history


@_verb()
def report(
    name: str | None = None,
    output: str | os.PathLike[str] = "report.html",
    *,
    last: int | None = None,
    pages: int = 10,
) -> Path:
    """Write one page that says whether the model is broken, since when, why, and what now.

    It is logged to MLflow too. ``last`` keeps it to so many windows. Returns the file's path.
    With no name the page has all models, and links to the reports of the worst ``pages`` of them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> result = cm.audit("churn", rows[2000:], label="y", rows=500)
    >>> cm.report("churn", "churn.html").name
    'churn.html'
    """
    from conformal_monitor.jobs.fleet import write_fleet_report
    from conformal_monitor.jobs.report import write_report

    if name is None:
        write_fleet_report(Path(output), Settings(), max(pages, 0), last)
    else:
        write_report(name, Path(output), last)
    return Path(output)


@_verb(keywords.Decide)
def promote(
    name: str,
    *,
    force: bool = False,
    config: str | Path | None = None,
    **options: Unpack[keywords.Decide],
) -> "Decision":
    """Make @challenger the champion; with ``force``, although it failed its gate.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> options = {"label": "y", "rows": 500, "promotion": "manual"}
    >>> result = cm.audit("churn", rows[2000:], **options)
    >>> print(cm.recalibrate("churn", rows[2000:], force=True, **options).outcome)
    challenger
    >>> cm.promote("churn").version
    2
    """
    from conformal_monitor.jobs import audit as jobs

    return jobs.promote(name, settings_for(name, config, options), force=force)


@_verb(keywords.Decide)
def rollback(
    name: str,
    *,
    to: int | None = None,
    config: str | Path | None = None,
    **options: Unpack[keywords.Decide],
) -> "Decision":
    """Return to the previous champion, or ``to`` another version. No audit undoes it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> result = cm.audit("churn", rows[2000:], label="y", rows=500)
    >>> cm.recalibrate("churn", rows[2000:], label="y", rows=500, force=True).version
    2
    >>> cm.rollback("churn").version
    1
    """
    from conformal_monitor.jobs import audit as jobs

    return jobs.rollback(name, settings_for(name, config, options), to=to)


@_verb(keywords.Rebaseline)
def rebaseline(
    name: str,
    *,
    since: int | None = None,
    config: str | Path | None = None,
    **options: Unpack[keywords.Rebaseline],
) -> "Decision":
    """Accept a harmless drift: keep the thresholds, and expect what recent windows showed.

    ``since`` is the first of those windows, and by default the drift's onset.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> rows = pd.DataFrame({"y": y, "proba_1": rng.beta(2 + 3 * y, 5 - 3 * y)})
    >>> rows["proba_0"] = 1 - rows.proba_1
    >>> made = cm.register("churn", None, rows[:2000], label="y")
    >>> better = rows[2000:].assign(proba_1=lambda log: (log.proba_1 + log.y) / 2)
    >>> better["proba_0"] = 1 - better.proba_1
    >>> cm.audit("churn", better, label="y", rows=500).status
    'drift'
    >>> print(cm.rebaseline("churn").outcome)
    rebaseline
    """
    from conformal_monitor.jobs import audit as jobs

    return jobs.rebaseline(name, settings_for(name, config, options), since=since)


@_verb(keywords.Package)
def save_model(
    base_model: Any,
    path: str | os.PathLike[str],
    *,
    audit: "Audit",
    **options: Unpack[keywords.Package],
) -> None:
    """Save a base model with its rule and audit, as one MLflow model.

    Parameters
    ----------
    base_model
        An MLflow model URI, which is copied as it is; a fitted classifier or booster; or None,
        for a model that takes probabilities as its input.
    audit
        What :meth:`Rule.audit` returned. It brings its rule with it.
    **options
        ``input_example``: rows that show the input types. They are scored, but not stored.
        ``signature``: an MLflow signature whose inputs stand in for the base model's.
        ``extra_pip_requirements`` and ``metadata``: as in MLflow's own flavors.
        ``classes``, ``score_output``, ``logits``, ``code_paths``, ``typed_inputs``, ``policy``,
        ``prediction_log``, ``id``, ``log_columns`` and ``follow``: as in monitor.toml.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> cm.save_model(None, "churn-model", audit=audit)
    >>> cm.load_model("churn-model").rule.classes
    (0, 1)
    """
    from conformal_monitor.tracking.packaging import saving

    saving.save_model(base_model, path, audit, dict(options))


@_verb(keywords.Package)
def log_model(
    base_model: Any,
    name: str = "model",
    *,
    audit: "Audit",
    registered_model_name: str | None = None,
    tags: dict[str, Any] | None = None,
    **options: Unpack[keywords.Package],
) -> "ModelInfo":
    """Log what :func:`save_model` saves, in the active run if there is one.

    With ``registered_model_name`` it also becomes a new version. No alias is moved.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> import mlflow
    >>> with mlflow.start_run():
    ...     logged = cm.log_model(None, audit=audit)
    >>> cm.load_model(logged.model_uri).rule.classes
    (0, 1)
    """
    from conformal_monitor.tracking.packaging import saving

    return saving.log_model(base_model, name, audit, registered_model_name, tags, dict(options))
