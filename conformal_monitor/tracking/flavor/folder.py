"""What a model's folder holds."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal, Self

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.inputs import Label
from conformal_monitor.core.policy import Policy
from conformal_monitor.core.rule import Rule
from conformal_monitor.tracking.flavor.columns import Column

FLAVOR = "conformal_monitor"
RULE, AUDIT, SERVING, BASE = "rule.json", "audit.json", "serving.json", "base_model"

Form = Literal["frame", "array", "vector", "list", "series"]


@dataclass(frozen=True)
class Scores:
    """Where a base model's probabilities are: ``classes`` are in the order of its columns.

    ``takes`` is the form in which it is given a batch of rows.
    """

    classes: tuple[Label, ...]
    outputs: tuple[str, ...] = ()
    logits: bool = False
    takes: Form = "frame"


@dataclass(frozen=True)
class LogOptions:
    """The prediction log's folder, its names for id and time, and the request columns it keeps."""

    folder: str | None = None
    id: str = "id"
    time: str = "time"
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class FollowOptions:
    """The registered model that it belongs to, and the seconds between looks at its champion."""

    name: str | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Serving:
    """All that a model needs besides its rule. A recalibrated version inherits it unchanged.

    ``scores`` is None without a base model. ``columns`` is None if the inputs are not known.
    ``base_id`` is a digest of the base model. ``base_at`` is empty if the folder holds that model,
    and otherwise has the addresses of a version that does.
    """

    scores: Scores | None
    columns: tuple[Column, ...] | None
    policy: Policy
    log: LogOptions
    follow: FollowOptions = FollowOptions()
    base_id: str | None = None
    base_at: tuple[str, ...] = ()

    def to_dict(self) -> Json:
        return stamp("model") | asdict(self) | {"policy": self.policy.to_dict()}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        check_version("model", stored)
        try:
            scores, columns = stored["scores"], stored["columns"]
            return cls(
                None if scores is None else Scores(**_with_tuples(scores)),
                None if columns is None else tuple(Column(**_with_tuples(c)) for c in columns),
                Policy.from_dict(stored["policy"]),
                LogOptions(**_with_tuples(stored["log"])),
                FollowOptions(**stored.get("follow", {})),
                stored.get("base_id"),
                tuple(stored.get("base_at", ())),
            )
        except (KeyError, TypeError) as error:
            raise InputError(f"The stored model is damaged ({error!r}). Restore it.") from error


def read_audit(folder: Path) -> Audit:
    return Audit.from_dict(_read(folder / AUDIT), Rule.from_dict(_read(folder / RULE)))


def read_serving(folder: Path) -> Serving:
    return Serving.from_dict(_read(folder / SERVING))


def write_json(path: Path, content: Json) -> None:
    path.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")


def _read(path: Path) -> Json:
    try:
        content: Json = json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        raise InputError(
            f"The model has no {path.name}, so it is not a conformal-monitor model. "
            "Make one from it with `conformal-monitor register --base-model`."
        ) from None
    except ValueError as error:
        raise InputError(f"The model's {path.name} is damaged ({error}). Restore it.") from error
    return content


def _with_tuples(stored: Json) -> Json:
    return {key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()}
