"""Registering a model: split, calibrate, audit, log a version and make it @champion."""

import tempfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mlflow import MlflowClient

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.display import notebook_html
from conformal_monitor.core.errors import InputError, notices_to, warn
from conformal_monitor.core.policy import Policy
from conformal_monitor.jobs.register_arrays import as_tables, holds_labels
from conformal_monitor.jobs.register_calibration import Calibrated, calibrate_and_audit
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.jobs.register_rows import Reader
from conformal_monitor.jobs.report import ARTIFACT
from conformal_monitor.reporting.pages import registration_page
from conformal_monitor.settings.combined import Settings
from conformal_monitor.settings.file import settings_for
from conformal_monitor.tracking.flavor.folder import FollowOptions, Form, LogOptions, Serving
from conformal_monitor.tracking.flavor.following import interval
from conformal_monitor.tracking.packaging.assembly import Draft, assemble
from conformal_monitor.tracking.packaging.inputs import form_of
from conformal_monitor.tracking.packaging.staging import StagedBase
from conformal_monitor.tracking.registry import models as registry
from conformal_monitor.tracking.registry import publishing
from conformal_monitor.tracking.registry.descriptions import Provenance
from conformal_monitor.tracking.registry.platforms import artifact_page, in_unity_catalog
from conformal_monitor.tracking.registry.reference import (
    by_true_class,
    dataset_input,
    store_reference,
)
from conformal_monitor.tracking.registry.store import connect, run_link
from conformal_monitor.tracking.registry.summaries import as_reference


@dataclass(frozen=True)
class Registration:
    """A new @champion. ``choice`` says how its setting was chosen, if ``best`` was asked for."""

    name: str
    version: int
    audit: Audit
    notices: tuple[str, ...]
    link: str | None
    choice: tuple[str, ...] = ()

    @property
    def model_uri(self) -> str:
        return f"models:/{self.name}/{self.version}"

    @property
    def _heading(self) -> str:
        return f"Registered {self.name} version {self.version} as @champion"

    def _repr_html_(self) -> str | None:
        return notebook_html("audit_view", self.audit, self._heading, self.choice)

    def __repr__(self) -> str:
        return "\n".join([self._heading, repr(self.audit.rule), repr(self.audit), *self.choice])


def register(
    name: str,
    base_model: Any,
    data: Any,
    audit_data: Any,
    config: str | Path | None,
    options: dict[str, Any],
) -> Registration:
    """``api.register``."""
    form: Form = "frame"
    if holds_labels(options.get("label")):
        form = form_of(data)
        data, audit_data, options = as_tables(data, audit_data, options, base_model is not None)
    settings = settings_for(name, config, options)
    made = run_registration(
        name,
        settings,
        base_model=base_model,
        data=data,
        audit_data=audit_data,
        stated=options,
        form=form,
    )
    for notice in made.notices:
        warn(notice)
    return made


def run_registration(
    name: str,
    settings: Settings,
    *,
    base_model: Any = None,
    data: Any = None,
    audit_data: Any = None,
    stated: Collection[str] = (),
    form: Form = "frame",
) -> Registration:
    """Everything that can be refused is checked before the first write to MLflow."""
    base_model = settings.base_model if base_model is None else base_model
    audit_data = settings.audit_data if audit_data is None else audit_data
    publishing.check_spelling(name)
    follow = FollowOptions(name, interval(settings.follow or "off"))
    if base_model is None and (settings.score_output or settings.logits or settings.code_paths):
        raise InputError("score_output, logits and code_paths describe a base model. Give one.")
    if isinstance(base_model, str) and base_model.startswith(("models:", "runs:")):
        connect()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # Notices are held back, so that a refusal comes with one message only.
        packaging_notices: list[str] = []
        with notices_to(packaging_notices.append):
            base = None
            if base_model is not None:
                base = StagedBase.of(base_model, folder, settings.code_paths)
            reader = Reader(settings, base, stated, form)
            rows = reader.read(data)
            held_out = None if audit_data is None else reader.read(audit_data)
            result = calibrate_and_audit(rows, held_out, settings)
            serving = replace(_serving(reader, settings), follow=follow)
            example = reader.example(rows, data, serving.log)
            typed = settings.typed_inputs or in_unity_catalog()  # which insists on declared inputs
            draft = assemble(folder, result.audit, serving, base, example, typed)
        client = connect()
        publishing.check_name(client, name)
        version, run_id = _publish(client, name, draft, result, rows, held_out, settings)
    registry.set_alias(client, name, "champion", version)
    client.log_text(run_id, registration_page(name, version, result.audit), ARTIFACT)
    notices = list(dict.fromkeys([*reader.notices, *result.notices, *packaging_notices]))
    if selection := _selection(settings):
        notices.append(f"The promise is only for rows{selection}. Audit with the same --where.")
    choice = () if result.certificate is None else tuple(result.certificate.lines)
    link = artifact_page(run_link(client, run_id), ARTIFACT)
    return Registration(name, version, result.audit, tuple(notices), link, choice)


def _selection(settings: Settings) -> str:
    terms = " and ".join(f"{column} = {value}" for column, value in settings.where.items())
    return terms and f" where {terms}"


def _serving(reader: Reader, settings: Settings) -> Serving:
    log = LogOptions(columns=settings.log_columns)
    if settings.prediction_log:
        # The log gets the names that this config audits by.
        columns = tuple(dict.fromkeys([*settings.log_columns, *settings.segments]))
        names = settings.id or log.id, settings.time or log.time
        log = LogOptions(settings.prediction_log, *names, columns)
    if reader.scoring is None:
        return Serving(None, None, Policy(settings.policy), log)
    return Serving(reader.scoring.scores, reader.scoring.columns, Policy(settings.policy), log)


def _publish(
    client: MlflowClient,
    name: str,
    draft: Draft,
    result: Calibrated,
    rows: Labelled,
    held_out: Labelled | None,
    settings: Settings,
) -> tuple[int, str]:
    sources = {"calibration": rows, "audit": held_out or rows}
    origins = {use: part.rows.origin + _selection(settings) for use, part in sources.items()}
    datasets = [
        dataset_input(use, origins[use], len(part), part.values.tobytes() + part.codes.tobytes())
        for use, part in result.samples.items()
    ]
    ids = [part.rows.ids for part in (rows, held_out) if part and part.rows.ids is not None]
    features = None
    if settings.store_features and rows.features is not None:
        features = by_true_class(as_reference(rows.features, rows.sample), rows.sample.labels)
    choice = result.certificate
    notes = () if choice is None else tuple(choice.lines)
    provenance = Provenance(origins["calibration"], notes=notes)
    seed, experiment = {"conformal_monitor.seed": str(settings.seed)}, settings.experiment
    with publishing.version_run(client, name, seed, experiment) as run:
        if choice is not None:
            client.log_dict(run, choice.to_dict(), "choice.json")
        known = np.concatenate(ids) if ids else None
        tags = store_reference(
            client, run, known, features, settings.diagnosis_rows, settings.id or "id"
        )
        made = publishing.publish(client, name, run, draft, provenance, datasets, tags, experiment)
        return made, run
