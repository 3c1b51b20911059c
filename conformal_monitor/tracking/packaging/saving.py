"""``save_model`` and ``log_model``."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd
from mlflow.models import Model, ModelSignature
from mlflow.models.model import ModelInfo

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.inputs import refuse_hard_predictions
from conformal_monitor.core.policy import PolicyLike, resolve_policy
from conformal_monitor.core.rule import Rule
from conformal_monitor.tracking.flavor.columns import as_frame
from conformal_monitor.tracking.flavor.folder import (
    FLAVOR,
    FollowOptions,
    LogOptions,
    Scores,
    Serving,
)
from conformal_monitor.tracking.flavor.following import interval
from conformal_monitor.tracking.flavor.outputs import guess_outputs
from conformal_monitor.tracking.flavor.scoring import Scoring
from conformal_monitor.tracking.packaging.assembly import Draft, assemble
from conformal_monitor.tracking.packaging.inputs import form_of, make_scoring
from conformal_monitor.tracking.packaging.probing import check_behaviour
from conformal_monitor.tracking.packaging.staging import CodePaths, StagedBase
from conformal_monitor.tracking.registry import descriptions, publishing
from conformal_monitor.tracking.registry.platforms import in_unity_catalog
from conformal_monitor.tracking.registry.store import connect

# Fewer rows than this may all be certain by chance.
_ROWS_THAT_EXPOSE_HARD_LABELS = 20


@dataclass(frozen=True)
class Options:
    """The keywords that both functions share; see ``api.save_model``."""

    input_example: Any = None
    classes: Sequence[Any] = ()
    score_output: str | Sequence[str] = ()
    logits: bool = False
    code_paths: CodePaths = ()
    extra_pip_requirements: Sequence[str] = ()
    typed_inputs: bool = False
    policy: PolicyLike = "set_inclusion"
    prediction_log: str | os.PathLike[str] | None = None
    id: str | None = None
    log_columns: str | Sequence[str] = ()
    follow: str | None = None
    signature: ModelSignature | None = None
    metadata: dict[str, Any] | None = None


def save_model(
    base_model: Any, path: str | os.PathLike[str], audit: Audit, options: dict[str, Any]
) -> None:
    target = Path(path)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} exists and is not an empty folder. Save to a new one.")
    with _prepared(base_model, audit, options) as draft:
        draft.save_model(target, Model())


def log_model(
    base_model: Any,
    name: str,
    audit: Audit,
    registered_model_name: str | None,
    tags: dict[str, Any] | None,
    options: dict[str, Any],
) -> ModelInfo:
    client = connect()
    if registered_model_name is not None:
        publishing.check_name(client, registered_model_name)
    with _prepared(base_model, audit, options, registered_model_name) as draft:
        info: ModelInfo = Model.log(
            artifact_path=None,
            name=name,
            flavor=SimpleNamespace(__name__=FLAVOR, save_model=draft.save_model),
            registered_model_name=registered_model_name,
            model_type="classifier",
            tags=descriptions.version_tags(audit) | (tags or {}),
        )
    if registered_model_name is not None and info.registered_model_version is not None:
        publishing.describe(client, registered_model_name, info.registered_model_version, audit)
    return info


@contextmanager
def _prepared(
    base_model: Any, audit: Audit, keywords: dict[str, Any], name: str | None = None
) -> Iterator[Draft]:
    options = Options(**{key: value for key, value in keywords.items() if value is not None})
    if not isinstance(audit, Audit):
        raise InputError(
            f"audit must be an Audit, not a {type(audit).__name__}. Make one with "
            "rule.audit(proba, y) on rows that calibration never saw."
        )
    with tempfile.TemporaryDirectory() as scratch:
        folder, example = Path(scratch), options.input_example
        base = scores = columns = None
        if base_model is not None:
            base = StagedBase.of(base_model, folder, options.code_paths, options.signature)
            example = base.example() if example is None else example
            outputs = _names(options.score_output)
            scores = base.scores(audit.rule.classes, list(options.classes), outputs, options.logits)
            # A logged model gets a table as a frame, whatever its example was stored as.
            as_given = base.classifier.is_function or getattr(example, "ndim", 0) > 2
            form = form_of(example) if as_given else "frame"
            scoring = make_scoring(base, scores, example, form, isinstance(example, pd.DataFrame))
            scores, columns = scoring.scores, scoring.columns
            _check_scores(base, scoring, audit.rule, example)
        log = LogOptions(
            folder=os.fspath(options.prediction_log) if options.prediction_log else None,
            id=options.id or LogOptions.id,
            columns=_names(options.log_columns),
        )
        follow = FollowOptions(name, interval(options.follow or "off"))
        serving = Serving(scores, columns, resolve_policy(options.policy), log, follow)
        extra = options.extra_pip_requirements
        typed = options.typed_inputs or (name is not None and in_unity_catalog())
        draft = assemble(folder, audit, serving, base, example, typed, extra)
        if base is None and options.signature is not None:
            draft.signature.inputs = options.signature.inputs
        yield replace(draft, metadata=options.metadata)


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _check_scores(base: StagedBase, scoring: Scoring, rule: Rule, example: Any) -> None:
    if rule.own_scores:
        raise InputError(
            "This rule takes scores of your own, but a base model gives probabilities. "
            "Save it with no base model, and send it your scores."
        )
    vouched = not base.classifier.generic or _is_declared(base, scoring.scores)
    if example is not None:
        values = rule.checked(scoring(example, rule.classes))
        if not vouched or (
            base.classifier.generic and len(values) >= _ROWS_THAT_EXPOSE_HARD_LABELS
        ):
            refuse_hard_predictions(values)
        if scoring.columns is not None and len(values):
            check_behaviour(scoring, as_frame(example, scoring.columns), values, rule.classes)
    elif not vouched:
        raise InputError(
            "The base model is a generic pyfunc, so it may return hard labels. Name the output "
            "that holds its probabilities with score_output, or give input_example to check it on."
        )


def _is_declared(base: StagedBase, scores: Scores) -> bool:
    """Whether the user, or the model's signature, says where the probabilities are."""
    # Only rows show whether an output of this name is one class's, or the winning label's.
    if scores.outputs == ("score",) and base.inherited is None:
        outputs = base.signature and base.signature.outputs
        return not (outputs and "label" in outputs.input_names())
    if scores.outputs or scores.logits or base.inherited is not None:
        return True
    schema = None if base.signature is None else base.signature.outputs
    if schema is None:
        return False
    if schema.has_input_names():
        names = [str(name) for name in schema.input_names()]
        return names != ["0"] and bool(guess_outputs(names, scores.classes))
    return bool(schema.is_tensor_spec() and schema.inputs[0].shape[1:] == (len(scores.classes),))
