"""Planning on labelled rows. Nothing is written to MLflow."""

import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from conformal_monitor.jobs.register_checks import training_rows_notice
from conformal_monitor.jobs.register_rows import Reader
from conformal_monitor.planning.outline import Outline, make_outline
from conformal_monitor.reporting.layout import write_page
from conformal_monitor.reporting.plan_page import plan_page
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.packaging.staging import StagedBase


def run_plan(
    name: str | None, settings: Settings, output: Path, stated: Collection[str]
) -> Outline:
    """Read the rows as ``register`` would, sweep them, and write the page."""
    with tempfile.TemporaryDirectory() as scratch:
        base = None
        if settings.base_model is not None:
            base = StagedBase.of(settings.base_model, Path(scratch), settings.code_paths)
        reader = Reader(settings.model_copy(update={"store_features": False}), base, stated)
        read = reader.read(None).sample
    sample = read.thinned(settings.seed)
    if len(sample) < len(read):
        reader.notices.append(
            f"A plan knows no weights, so it uses an even sample of {len(sample):,} of the "
            f"{len(read):,} labels. register uses them all."
        )
    outline = make_outline(sample, settings)
    page = plan_page(name or "conformal-monitor", outline.summary, outline.swept)
    write_page(page, output)
    notices = (*reader.notices, training_rows_notice(sample), *outline.notices)
    return replace(outline, notices=tuple(filter(None, notices)))
