"""Versions that hold only thresholds, and point to another version for their base model."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import mlflow
from mlflow import MlflowClient

from conformal_monitor.tracking.flavor.fetching import addresses_of, base_folder, base_id
from conformal_monitor.tracking.flavor.folder import BASE, SERVING, read_serving, write_json
from conformal_monitor.tracking.packaging.environment import PYTHON_ENV, REQUIREMENTS, Environment
from conformal_monitor.tracking.registry.versions import fetched

_INHERITED = (SERVING, "MLmodel", REQUIREMENTS, PYTHON_ENV)


@contextmanager
def fetched_base(client: MlflowClient, name: str, version: int) -> Iterator[Path]:
    """A version's base model, wherever that is held."""
    with fetched(client, name, version, SERVING) as folder:
        if read_serving(folder).base_at:
            yield base_folder(folder, str(folder))
        else:
            with fetched(client, name, version, BASE) as holder:
                yield holder / BASE


@contextmanager
def successor_folder(
    client: MlflowClient, name: str, parent: int, share_base: bool
) -> Iterator[Path]:
    """A scratch folder with all that a new version inherits from ``parent``."""
    with fetched(client, name, parent, *_INHERITED) as folder:
        serving = read_serving(folder)  # refuses a format that would be written back wrongly
        # An environment that is built from files inside the base model needs them at hand.
        needs_files = any(f"{BASE}/" in line for line in Environment.of(folder).requirements)
        shares = share_base and not needs_files
        if serving.scores is not None:
            if not shares or serving.base_id is None:
                with fetched_base(client, name, parent) as base:
                    shutil.copytree(
                        base, folder / BASE, ignore=shutil.ignore_patterns("__pycache__")
                    )
            serving = replace(serving, base_id=base_id(folder))
            if not shares:
                serving = replace(serving, base_at=())
            elif not serving.base_at:
                holder = addresses_of(client, name, parent, mlflow.get_registry_uri())
                serving = replace(serving, base_at=holder)
                shutil.rmtree(folder / BASE, ignore_errors=True)
        follow = replace(serving.follow, name=name)
        write_json(folder / SERVING, replace(serving, follow=follow).to_dict())
        yield folder
