"""Each class's misses owed, over a chain of versions that share one base model."""

from dataclasses import asdict, dataclass, field, replace
from typing import Literal, Self

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.ssbc import Request
from conformal_monitor.core.verdict import Verdict
from conformal_monitor.loop.state import BaselineState

Cause = Literal["breach", "drift", "debt", "caution", "request"]

_SPANS_KEPT = 64
_RULES_KEPT = 64
# A class's allowance is what alpha lets it miss in a quarter of its cases so far, within these
# bounds, and no less than in a few windows: one bad day must not use it up.
_SHARE_OF_CASES = 0.25
_FEWEST_MISSES, _MOST_MISSES = 10, 50
_WINDOWS_ALLOWED = 3


@dataclass
class Span:
    """The labelled cases of each class, from window ``first`` up to now."""

    first: int
    cases: list[int]


@dataclass
class Repair:
    """A class's threshold is to be set again, on its rows since ``onset``."""

    cause: Cause
    onset: int
    alarm: int  # the window in which that became known


@dataclass
class ClassAccount:
    label: str
    request: Request
    reference: int  # cases at registration
    excused: bool = False  # in every set for want of rows
    threshold: float | None = None  # None for infinity, which JSON lacks
    cases: float = 0.0
    windows: int = 0  # those with cases
    heaviest: float = 1.0  # of sampled labels' weights
    owed: float = 0.0  # misses less alpha times cases; negative is credit
    # Under the threshold in service: the misses beyond alpha since ``run_from``, beyond one and a
    # half alpha since ``surge_from``, and short of half of alpha since ``slack_from``.
    run: float = 0.0
    run_from: int = 0
    worst_run: float = 0.0
    surge: float = 0.0
    surge_from: int = 0
    slack: float = 0.0
    slack_from: int = 0
    cautious: bool = False  # the threshold was tightened to repay
    repair: Repair | None = None

    @property
    def allowance(self) -> float:
        """The misses beyond alpha that pass for luck."""
        alpha = self.request.alpha
        by_size = _SHARE_OF_CASES * alpha * (self.reference + self.cases)
        by_size = min(max(by_size, _FEWEST_MISSES), _MOST_MISSES) * self.heaviest
        return max(by_size, _WINDOWS_ALLOWED * alpha * self.cases / max(self.windows, 1))

    @property
    def is_small(self) -> bool:
        return self.allowance < _MOST_MISSES

    @property
    def onset(self) -> int:
        """Where the run began. A rule on the edge of its promise idles for long before a surge."""
        return self.surge_from if self.surge > self.run / 2 else self.run_from

    def forget_runs(self) -> None:
        self.run, self.surge, self.slack, self.repair = 0.0, 0.0, 0.0, None

    def settle(self, window: int, cases: float, misses: float, is_current: bool) -> None:
        alpha = self.request.alpha
        self.cases, self.windows = self.cases + cases, self.windows + 1
        # Old credit must not hide a long run of misses.
        self.owed = max(self.owed + misses - alpha * cases, -self.allowance - self.worst_run)
        if is_current:
            self.run_from = self.run_from if self.run > 0 else window
            self.run = max(self.run + misses - alpha * cases, 0.0)
            self.worst_run = max(self.worst_run, self.run)
            self.surge_from = self.surge_from if self.surge > 0 else window
            self.surge = max(self.surge + misses - 1.5 * alpha * cases, 0.0)
            self.slack_from = self.slack_from if self.slack > 0 else window
            self.slack = max(self.slack + alpha * cases / 2 - misses, 0.0)


@dataclass
class Account:
    classes: list[ClassAccount] = field(default_factory=list)
    rule_ids: list[str] = field(default_factory=list)  # the champion's is last
    method: str = "fixed"  # of the first rule
    versions: int = 0  # since the first
    window: int = 0
    windows: int = 0
    served: int = 0  # windows since the champion took over
    spans: list[Span] = field(default_factory=list)  # where an onset may yet be placed
    drift: Repair | None = None
    attempt: int = 1
    parked_at: int | None = None
    is_complete: bool = True

    def start(self, audit: Audit, recalibrated: bool) -> Self:
        """The account once a baseline takes over. Only a recalibrated one carries it on."""
        rule, account = audit.rule, self
        if not recalibrated or [c.label for c in self.classes] != list(map(str, rule.classes)):
            account = self._opened(audit)
        account.rule_ids = [*account.rule_ids, rule.rule_id][-_RULES_KEPT:]
        account.versions += account is self
        account.served, account.drift, account.attempt, account.parked_at = 0, None, 1, None
        for own, entry in zip(account.classes, rule.by_class, strict=True):
            if own.threshold != _stored(entry.threshold):
                own.threshold = _stored(entry.threshold)
                own.forget_runs()
        return account

    def resume(self, champion: BaselineState) -> None:
        """An account of format 1 lacks the thresholds, and which classes are broken."""
        if self.is_complete:
            return
        broken, self.is_complete = set(map(str, champion.broken)), True
        for own, entry in zip(self.classes, champion.rule["classes"], strict=True):
            own.threshold = entry["threshold"]
            if own.label in broken:
                own.repair = Repair("breach", champion.onset or self.window, self.window)

    def settle(self, verdict: Verdict) -> None:
        """Enter a window's cases and misses under one of the chain's rules."""
        rule, counts = verdict.audit.rule, verdict.counts
        weighed = counts.weighed
        by_bin = weighed.cells[0].sum(axis=2)
        cases, misses = by_bin.sum(axis=1), (by_bin * ~rule.binning.covered).sum(axis=1)
        for at in np.flatnonzero(cases):
            own = self.classes[at]
            own.heaviest = weighed.heaviest
            is_current = own.threshold == _stored(rule.by_class[at].threshold)
            own.settle(verdict.window, float(cases[at]), float(misses[at]), is_current)
        if verdict.window > self.window or not self.spans:
            self.window, self.served = verdict.window, self.served + 1
            self.windows += 1
            self.spans.append(Span(verdict.window, [0] * len(cases)))
        labelled = counts.cells.sum(axis=(1, 2))
        for span in self.spans:
            if span.first <= verdict.window:
                span.cases = (span.cases + labelled).tolist()
        if len(self.spans) > _SPANS_KEPT:
            self._thin_spans()

    def since(self, window: int) -> Span:
        empty = Span(max(window, self.window + 1), [0] * len(self.classes))
        return next((span for span in self.spans if span.first >= window), empty)

    def to_dict(self) -> Json:
        spans = [vars(span) for span in self.spans]  # asdict would copy every number on its own
        return stamp("ledger") | asdict(replace(self, spans=[])) | {"spans": spans}

    @classmethod
    def from_dict(cls, stored: Json) -> Self:
        check_version("ledger", stored)
        if stored["format_version"] == 1:
            return cls._from_format_1(stored["memory"], stored["terms"])
        classes = [
            ClassAccount(
                **own | {"request": Request(**own["request"]), "repair": _repair(own["repair"])}
            )
            for own in stored["classes"]
        ]
        spans = [Span(**span) for span in stored["spans"]]
        opened: Json = {"classes": classes, "spans": spans, "drift": _repair(stored["drift"])}
        return cls(**{k: v for k, v in stored.items() if k != "format_version"} | opened)

    @classmethod
    def _from_format_1(cls, memory: Json, terms: Json) -> Self:
        columns = (terms[k] for k in ("labels", "requests", "reference", "excused"))
        classes = [
            ClassAccount(label, Request(**request), reference, excused)
            for label, request, reference, excused in zip(*columns, strict=True)
        ]
        for own, owed, cautious in zip(classes, terms["owed"], terms["cautious"], strict=True):
            own.owed, own.cautious = owed, cautious
        drift = memory["incidents"].get("drift")
        return cls(
            classes,
            [memory["rule_id"]],
            classes[0].request.method if terms["promised"] else "fixed",
            int(memory["recalibrated"]),
            memory["window"],
            memory["served"],
            memory["served"],
            [Span(**span) for span in memory["spans"]],
            drift and Repair("drift", drift["since_onset"]["first"], drift["alarm"]),
            memory["attempt"],
            memory["parked_at"],
            is_complete=False,
        )

    def _opened(self, audit: Audit) -> Self:
        rule = audit.rule
        cases = np.array([entry.n for entry in rule.by_class])
        if not audit.proxy:
            cases += audit.table.counts.sum(axis=0)
        classes = [
            ClassAccount(str(entry.label), request, int(n), excused=entry.u == 0)
            for entry, request, n in zip(rule.by_class, rule.requests, cases, strict=True)
        ]
        method = "fixed" if rule.method == "fixed" else rule.requests[0].method
        return type(self)(classes, method=method, window=self.window)

    def _thin_spans(self) -> None:
        """Recent starts stay exact. An old onset moves forward by a small part of its age."""
        ages = self.window + 1 - np.array([span.first for span in self.spans])
        del self.spans[1 + int(np.argmin(ages[:-2] / ages[2:]))]


def _stored(threshold: float) -> float | None:
    return threshold if np.isfinite(threshold) else None


def _repair(stored: Json | None) -> Repair | None:
    return None if stored is None else Repair(**stored)
