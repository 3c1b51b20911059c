"""A monitored model's versions and aliases, as the jobs need them."""

import hashlib
import re
from dataclasses import dataclass
from functools import partial

import pandas as pd
from mlflow import MlflowClient
from mlflow.models import Model

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.tracking.flavor.folder import (
    AUDIT,
    RULE,
    SERVING,
    read_audit,
    read_serving,
)
from conformal_monitor.tracking.packaging.assembly import Draft, write_audit
from conformal_monitor.tracking.packaging.environment import Environment
from conformal_monitor.tracking.registry import publishing
from conformal_monitor.tracking.registry.descriptions import (
    PARENT_TAG,
    RULE_TAG,
    Provenance,
    read_tag,
)
from conformal_monitor.tracking.registry.reference import (
    FEATURES_TAG,
    IDS_TAG,
    dataset_input,
    load_reference,
    store_reference,
)
from conformal_monitor.tracking.registry.scorer import StoredScorer
from conformal_monitor.tracking.registry.sharing import fetched_base, successor_folder
from conformal_monitor.tracking.registry.store import find_run, if_present, is_active
from conformal_monitor.tracking.registry.versions import (
    fetched,
    find_model,
    rule_id_of,
    versions_of,
)

_KEY_TAG = "cm_key"
# A run that was killed is repeated before this many further versions are made.
_RECENT_VERSIONS = 20


@dataclass(frozen=True)
class Version:
    version: int
    audit: Audit
    model_uri: str
    parent: int | None


def read_version(client: MlflowClient, name: str, version: int) -> Version:
    """Fetches the rule and the audit, never the base model."""
    parent = read_tag(client.get_model_version(name, str(version)).tags, PARENT_TAG)
    with fetched(client, name, version, RULE, AUDIT) as folder:
        audit = read_audit(folder)
    return Version(version, audit, f"models:/{name}/{version}", int(parent) if parent else None)


def has_version(client: MlflowClient, name: str, version: int) -> bool:
    return if_present(partial(client.get_model_version, name), str(version)) is not None


def tagged_rule(client: MlflowClient, name: str, version: int) -> str | None:
    return read_tag(client.get_model_version(name, str(version)).tags, RULE_TAG)


def alias_version(client: MlflowClient, name: str, alias: str) -> int | None:
    model = find_model(client, name)
    return None if model is None or alias not in model.aliases else int(model.aliases[alias])


def set_alias(client: MlflowClient, name: str, alias: str, version: int) -> None:
    client.set_registered_model_alias(name, alias, str(version))


def find_rule(client: MlflowClient, name: str, rule_id: str) -> int | None:
    """The newest version with that rule."""
    if not re.fullmatch(r"r[0-9a-f]{15}", rule_id):
        return None
    untagged = []
    for version in versions_of(client, name):
        if (tagged := read_tag(version.tags, RULE_TAG)) == rule_id:
            return int(version.version)
        untagged += [version] * (tagged is None)  # as one that was registered by hand may be
    return next((int(v.version) for v in untagged if rule_id_of(client, v) == rule_id), None)


def scorer(client: MlflowClient, name: str, version: int) -> StoredScorer:
    with fetched(client, name, version, RULE, AUDIT, SERVING) as folder:
        classes, serving = read_audit(folder).rule.classes, read_serving(folder)
    if serving.scores is None:
        raise InputError(
            f"The log has no probabilities, and {name!r} has no base model to compute them. "
            "Name the log's probability column with --probability."
        )
    with fetched_base(client, name, version) as base:
        return StoredScorer(base, serving.scores, serving.columns, classes)


def follow_interval(client: MlflowClient, name: str, version: int) -> float | None:
    """The seconds within which its servers take up new thresholds, if registered with follow."""
    with fetched(client, name, version, SERVING) as folder:
        return read_serving(folder).follow.seconds


def reference_ids(client: MlflowClient, name: str, version: int) -> set[str]:
    """The ids of the rows with which the version, or its first ancestor, was registered."""
    stored = load_reference(client, name, version, IDS_TAG)
    return set() if stored is None else set(stored.iloc[:, 0].tolist())


def id_column(client: MlflowClient, name: str, version: int) -> str | None:
    """The name of the column that held those ids."""
    stored = load_reference(client, name, version, IDS_TAG)
    return None if stored is None else str(stored.columns[0])


def reference_features(client: MlflowClient, name: str, version: int) -> pd.DataFrame | None:
    return load_reference(client, name, version, FEATURES_TAG)


def publish_recalibrated(
    client: MlflowClient,
    name: str,
    parent: int,
    audit: Audit,
    key: str,
    details: Json,
    features: pd.DataFrame | None,
    share_base: bool = False,
) -> int:
    """A new version: the parent with another rule. The same key and rule give the same version.

    With ``share_base`` it holds no copy of the base model, but points to the version that does.
    Unless given ``features`` of its own, it then shares the parent's too.
    """
    key = hashlib.sha256(f"{key} {audit.rule.rule_id}".encode()).hexdigest()[:32]
    for made in versions_of(client, name, _RECENT_VERSIONS):
        if read_tag(made.tags, _KEY_TAG) == key:
            if is_active(find_run(client, str(made.run_id))):
                publishing.finish_run(client, str(made.run_id), int(made.version))
            return int(made.version)
    inherited = client.get_model_version(name, str(parent)).tags
    kept = [IDS_TAG, FEATURES_TAG] if share_base else [IDS_TAG]
    tags = {_KEY_TAG: key} | {tag: run for tag in kept if (run := read_tag(inherited, tag))}
    first, last = details.get("first_window"), details.get("last_window")
    origin = "the log" if first is None else f"windows {first} to {last} of the log"
    counted = {"calibration": audit.rule.calibration_counts, "audit": audit.counts}
    datasets = [dataset_input(use, origin, n.rows, n) for use, n in counted.items() if n]
    with successor_folder(client, name, parent, share_base) as folder:
        before = Model.load(str(folder))
        write_audit(folder, audit)
        Environment.of(folder).write(folder)
        with publishing.version_run(client, name, {_KEY_TAG: key}) as run_id:
            client.log_dict(run_id, details, "recalibration.json")
            tags |= store_reference(client, run_id, None, features)
            draft = Draft(folder, audit, before.signature, before.metadata)
            provenance = Provenance(origin, parent)
            return publishing.publish(client, name, run_id, draft, provenance, datasets, tags)
