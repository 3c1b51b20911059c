"""Taking up the champion's new thresholds in a model that is already loaded.

A thread looks at the registry and swaps one reference. A request reads that reference once, so it
never waits and never sees two rules.
"""

import logging
import math
import os
import re
import tempfile
import threading
import time
import weakref
from pathlib import Path

import mlflow
import mlflow.artifacts
from mlflow import MlflowClient
from mlflow.utils.credentials import get_default_host_creds
from mlflow.utils.rest_utils import http_request

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.errors import ConformalMonitorError, InputError
from conformal_monitor.tracking.flavor.fetching import addresses_of, base_id
from conformal_monitor.tracking.flavor.folder import (
    AUDIT,
    BASE,
    RULE,
    SERVING,
    Serving,
    read_audit,
    read_serving,
)
from conformal_monitor.tracking.flavor.origin import uri_as_given

VARIABLE = "CONFORMAL_MONITOR_FOLLOW"

_BY_ALIAS = re.compile(r"models:/(?P<name>[^/@]+)@(?P<alias>[^/@]+)/?")
_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3_600, "d": 86_400}
_OFF = ("", "0", "off", "never", "false", "no")
_SHORTEST_INTERVAL = 0.1
_PATIENCE = 5
_SECONDS_BETWEEN_REPORTS = 60
_logger = logging.getLogger("conformal_monitor.follow")


class Follower:
    """Keeps the audit, and so the rule, of the version that an alias names."""

    def __init__(
        self, folder: Path, serving: Serving, audit: Audit, name: str, alias: str, seconds: float
    ) -> None:
        self._folder, self._serving, self._audit = folder, serving, audit
        self._name, self._alias, self._seconds = name, alias, seconds
        # The process may turn to another store later.
        self._tracking, self._registry = mlflow.get_tracking_uri(), mlflow.get_registry_uri()
        self._client: MlflowClient | None = None
        self._base_id = serving.base_id
        self._version: int | None = None
        self._reported_at = -math.inf
        self._start()

    def current(self) -> Audit:
        if self._process != os.getpid():  # a thread does not survive a fork
            self._start()
        if (waited := time.monotonic() - self._asking_since) > 2 * _PATIENCE:
            self._report(f"the registry has not answered for {waited:.0f} s")
        return self._audit

    def _start(self) -> None:
        self._process, self._asking_since, self._client = os.getpid(), math.inf, None
        arguments = weakref.ref(self), self._seconds
        threading.Thread(target=_keep_looking, args=arguments, name=__name__, daemon=True).start()

    def look(self) -> None:
        self._asking_since = time.monotonic()
        try:
            if (version := self._aliased_version()) != self._version:
                self._take_up(version)
                self._version = version
        except Exception as error:  # noqa: BLE001 - whatever it is, requests must still be served
            self._report(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")
        else:
            if self._reported_at > -math.inf:
                self._reported_at = -math.inf
                _logger.warning("Following %s again.", self._target)
        finally:
            self._asking_since = math.inf

    @property
    def _target(self) -> str:
        return f"{self._name}@{self._alias}"

    def _connected(self) -> MlflowClient:
        if self._client is None:
            self._client = MlflowClient(self._tracking, self._registry)
        return self._client

    def _aliased_version(self) -> int:
        if not self._registry.startswith(("http://", "https://")):
            found = self._connected().get_model_version_by_alias(self._name, self._alias)
            return int(found.version)
        # MLflow's client would retry for minutes, in silence and with ever longer pauses.
        reply = http_request(  # type: ignore[no-untyped-call]
            get_default_host_creds(self._registry),  # type: ignore[no-untyped-call]
            "/api/2.0/mlflow/registered-models/alias",
            "GET",
            params={"name": self._name, "alias": self._alias},
            max_retries=0,
            timeout=_PATIENCE,
            raise_on_status=False,
        )
        if not reply.ok:
            raise ConformalMonitorError(f"HTTP {reply.status_code}, {reply.text}")
        return int(reply.json()["model_version"]["version"])

    def _take_up(self, version: int) -> None:
        address = addresses_of(self._connected(), self._name, version, self._registry)[0]
        with tempfile.TemporaryDirectory() as scratch:

            def fetch(part: str) -> Path:
                path = mlflow.artifacts.download_artifacts(
                    f"{address}/{part}", dst_path=scratch, tracking_uri=self._tracking
                )
                return Path(path).parent

            folder, *_ = [fetch(part) for part in (RULE, AUDIT, SERVING)]
            audit, serving = read_audit(folder), read_serving(folder)
            if serving.scores is not None and serving.base_id is None:
                fetch(BASE)
            difference = self._difference(audit, serving, base_id(folder))
        before = self._audit.rule.rule_id
        if difference is not None:
            _logger.warning(
                "%s is now version %d, which has %s. Still serving rule %s: restart to serve it.",
                *(self._target, version, difference, before),
            )
            return
        self._audit = audit
        if audit.rule.rule_id != before:
            _logger.info(
                "Now serving rule %s, of %s (version %d), in place of %s.",
                *(audit.rule.rule_id, self._target, version, before),
            )

    def _difference(self, audit: Audit, serving: Serving, its_base: str | None) -> str | None:
        """Why that version's thresholds would mean nothing on this model's scores."""
        self._base_id = self._base_id or base_id(self._folder)
        own, other = self._audit.rule, audit.rule
        if its_base != self._base_id:
            return "another base model"
        if (other.classes, other.own_scores) != (own.classes, own.own_scores):
            return "other classes"
        if serving.scores != self._serving.scores:
            return "another way to read the base model's scores"
        return None

    def _report(self, reason: str) -> None:
        if time.monotonic() - self._reported_at >= _SECONDS_BETWEEN_REPORTS:
            self._reported_at = time.monotonic()
            _logger.warning(
                "Cannot follow %s in the registry (%s). Still serving rule %s, and trying again.",
                *(self._target, reason, self._audit.rule.rule_id),
            )


def _keep_looking(reference: "weakref.ref[Follower]", seconds: float) -> None:
    """Ends once nobody holds the model."""
    while (follower := reference()) is not None:
        due = time.monotonic() + seconds
        follower.look()
        del follower
        time.sleep(max(due - time.monotonic(), seconds / 10))


def follower_for(folder: Path, serving: Serving, audit: Audit, uri: str | None) -> Follower | None:
    """A model follows the alias that it was loaded by. One loaded by its number stays fixed.

    A folder does not say how it was chosen, so it follows only if the environment asks for that.
    """
    asked = os.environ.get(VARIABLE)
    seconds = serving.follow.seconds if asked is None else interval(asked, VARIABLE)
    if seconds is None:
        return None
    uri = uri_as_given(uri) or ""
    if by_alias := _BY_ALIAS.fullmatch(uri):
        return Follower(folder, serving, audit, by_alias["name"], by_alias["alias"], seconds)
    if uri.startswith(("models:", "runs:")):
        return None
    if asked is not None and serving.follow.name is not None:
        return Follower(folder, serving, audit, serving.follow.name, "champion", seconds)
    _logger.warning(
        "This model was loaded from a folder, so its rule stays fixed. To follow the champion, "
        "load it as models:/NAME@champion%s.",
        f", or set {VARIABLE}" if serving.follow.name else "",
    )
    return None


def interval(text: str, name: str = "follow") -> float | None:
    """The seconds in a duration such as 30s; None for "off"."""
    if text.strip().lower() in _OFF:
        return None
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]+)", text.strip().lower())
    seconds = float(found[1]) * _SECONDS.get(found[2], 0) if found else 0
    if seconds < _SHORTEST_INTERVAL:
        raise InputError(
            f"{name} is {text!r}, but must be a duration of {_SHORTEST_INTERVAL}s or more. "
            "Write it as 30s, 5min or 1h, or as off."
        )
    return seconds
