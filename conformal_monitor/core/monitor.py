"""Judging window after window against one baseline."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Self, get_args

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.evidence.breach import BreachTest, Budgets
from conformal_monitor.core.evidence.class_mix import MixWatch
from conformal_monitor.core.evidence.envelope_rule import envelope_findings
from conformal_monitor.core.evidence.findings import Finding, Kind
from conformal_monitor.core.evidence.panel import DriftPanel, finding_key, random_numbers
from conformal_monitor.core.evidence.unlabelled import UnlabelledWatch
from conformal_monitor.core.evidence.wealth import evidence, stake
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.inputs import UNLABELLED, encode_labels
from conformal_monitor.core.label_chance import as_chances
from conformal_monitor.core.segments import count_segments
from conformal_monitor.core.ssbc import check_count, check_share
from conformal_monitor.core.verdict import Segment, SegmentVerdict, Status, Verdict

Alarm = Literal["evidence", "envelope"]

BREACH_SHARE = 0.2  # of false_alarm, until the drift test has fired on the rest
_WEAK_BELOW = 30  # labelled rows
_MOST_REASONS = 3


class Monitor:
    """Sequential drift and breach tests on one audit's rule.

    While each class's cases stay exchangeable with its audit rows, and the rule keeps its promises
    and budgets, the chance of any ``drift`` or ``breach``, ever, is at most ``false_alarm``. The
    class mix may change freely. A breach that exposes an unlucky calibration is a true alarm.

    Parameters
    ----------
    seed
        With the window's number, it fixes the random numbers that break ties.
    budgets
        Limits on KPIs, such as ``{"deferral": 0.4, "purity:fraud": 0.9}``. Coverage, singleton and
        purity must stay at or above their limit, all others at or below.
    alarm
        ``"envelope"`` fires whenever one window leaves its 95% envelopes, with no bound on false
        alarms: expect one within a few windows.
    state
        What :meth:`state` returned, to carry on from there. The other arguments may have changed.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.integers(2, size=4000)
    >>> p = rng.beta(2 + 3 * y, 5 - 3 * y)  # the probability of class 1
    >>> audit = cm.calibrate(p[:2000], y[:2000]).audit(p[2000:], y[2000:])
    >>> monitor = cm.Monitor(audit)
    >>> y = rng.integers(2, size=500)
    >>> print(monitor.update(rng.beta(2 + 3 * y, 5 - 3 * y), y).status)
    ok
    >>> print(monitor.update(rng.random(500), y).status)  # the model has lost its skill
    breach
    """

    def __init__(
        self,
        audit: Audit,
        false_alarm: float = 0.05,
        seed: int = 0,
        *,
        budgets: Budgets | None = None,
        alarm: Alarm = "evidence",
        state: Json | None = None,
    ) -> None:
        if not isinstance(audit, Audit):
            raise InputError(
                f"A monitor needs an audit, not a {type(audit).__name__}. "
                "Make one with rule.audit(proba, y)."
            )
        if alarm not in get_args(Alarm):
            raise InputError(f"Unknown alarm {alarm!r}. Use 'evidence' or 'envelope'.")
        self.audit = audit
        self._false_alarm = check_share("false_alarm", false_alarm)
        self._drift_level = self._false_alarm * (1 - BREACH_SHARE)
        self._seed = check_count("seed", seed, least=0)
        self._budgets, self._alarm = budgets, alarm
        self._drift = DriftPanel(audit)
        self._breach = BreachTest(audit.rule, budgets)
        self._mix = MixWatch(audit.rule.classes, audit.table.even_cases())
        self._findings: dict[str, Finding] = {}
        self._retested = -math.inf
        self._window = self._drift_step = self._breach_step = 0
        if state is not None:
            self._restore(state)

    def update(
        self, proba: Any, y: Any, segments: Any = None, *, label_chance: Any = None
    ) -> Verdict:
        """Judge the next window. Missing labels are left out, as if missing at random.

        ``segments`` is a frame, or a mapping from a column's name to each row's value.
        ``label_chance`` is the chance with which each row was picked for labelling.
        """
        rule = self.audit.rule
        values = rule.checked(proba)
        codes = encode_labels(y, rule.classes, len(values), allow_missing=True)
        chances = None if label_chance is None else as_chances(label_chance, codes)
        counts, by_segment = rule.binning.count(values, codes, chances), None
        if segments is not None:
            by_segment = count_segments(rule, values, codes, segments, chances)
        return self.update_counts(counts, self._window + 1, by_segment)

    def update_counts(
        self,
        counts: Counts,
        window: int,
        segments: Mapping[Segment, Counts] | None = None,
        *,
        overtaken: bool = False,
    ) -> Verdict:
        """Judge a window that has been counted under this monitor's rule.

        An ``overtaken`` window was left out at its turn, since its labels were not in.
        """
        segments = dict(sorted((segments or {}).items()))
        self._check(counts, max(window, self._window + 1) if overtaken else window)
        self._window = max(self._window, window)
        if not counts.labelled:
            return self._verdict(counts, window, segments, [])
        self._drift.update(counts, segments, window, stake(self._drift_step), self._seed)
        self._breach.update(counts, window, stake(self._breach_step))
        self._drift_step += 1
        self._breach_step += 1
        for key, finding in self._new_findings(counts):
            self._findings.setdefault(key, replace(finding, window=window))
        even = (
            counts.thinned(random_numbers(self._seed, window, "mix")) if counts.weights else counts
        )
        notices = self._mix.update(even.views[:-1].sum(axis=1), window)
        if counts.labelled < _WEAK_BELOW:
            notices.append(self._weak_window(counts))
        return self._verdict(counts, window, segments, notices)

    def preview(
        self, counts: Counts, window: int, segments: Mapping[Segment, Counts] | None = None
    ) -> Verdict:
        """A window's verdict by the evidence so far, which it does not add to."""
        return self._verdict(counts, window, dict(sorted((segments or {}).items())), [])

    def retest(self, windows: Sequence[tuple[int, Counts]], now: int) -> None:
        """Call a breach if these windows, in order, show one by themselves.

        They may be ``at_best`` counts, or corrected ones. Their bets are played anew and not
        kept: the money is never more than the kept bets would hold with all the labels in.
        """
        if self._alarm == "envelope":
            return
        test, rule = BreachTest(self.audit.rule, self._budgets), self.audit.rule
        promised = [row for row, limit in enumerate(test.limits) if limit.promised]
        positions = [rule.classes.index(test.limits[row].kpi.label) for row in promised]
        cases = np.array([counts.weighed.cells[0].sum(axis=2) for _, counts in windows])
        misses = (cases * ~rule.binning.covered).sum(axis=2)[:, positions]
        excess = misses - test.ceilings[promised] * cases.sum(axis=2)[:, positions]
        gaining = np.flatnonzero((excess > 0).any(axis=1))
        for at in range(gaining.min(initial=len(windows)), gaining.max(initial=-1) + 1):
            test.update(windows[at][1], windows[at][0], stake(self._breach_step + at))
            wealth = test.wealth.by_row()
            self._retested = max(self._retested, float(wealth[promised].max()))
            for row in (row for row in promised if wealth[row] >= -math.log(self._breach_level)):
                finding = test.explain(row)
                reason = f"{finding.reason}, even if every label that is missing goes its way"
                finding = replace(finding, window=now, reason=reason)
                self._findings.setdefault(test.limits[row].key, finding)

    def watch(self, proba: Any) -> str | None:
        """Look at the next window before its labels arrive; returns a notice, or None.

        While the rows are exchangeable with the audit, the chance of any notice is at most
        ``false_alarm``. It has no effect on the verdicts.
        """
        values = self.audit.rule.checked(proba)
        counts = self.audit.rule.binning.count(values, np.full(len(values), UNLABELLED))
        return self.watch_unlabelled(counts, max(self._unlabelled.window, self._window) + 1)

    def watch_unlabelled(self, counts: Counts, window: int) -> str | None:
        """:meth:`watch` for a counted window. One that was watched before is ignored."""
        rng = random_numbers(self._seed, window, "unlabelled")
        return self._unlabelled.update(counts.views.sum(axis=0), window, self._false_alarm, rng)

    def rebaselined(self, audit: Audit) -> Self:
        """A monitor that takes ``audit`` as the new normal. The evidence of a breach is kept."""
        if audit.rule != self.audit.rule:
            raise InputError("A new baseline needs the same rule. Start a new Monitor instead.")
        fresh = type(self)(
            audit, self._false_alarm, self._seed, budgets=self._budgets, alarm=self._alarm
        )
        fresh._breach.restore(self._breach.state())
        fresh._window, fresh._breach_step = self._window, self._breach_step
        return fresh

    def state(self) -> Json:
        """All that the monitor remembers, as JSON that does not grow with the windows."""
        watching = "_unlabelled" in self.__dict__
        return stamp("ledger") | {
            "rule_id": self.audit.rule.rule_id,
            "window": self._window,
            "steps": [self._drift_step, self._breach_step],
            "drift": self._drift.state(),
            "breach": self._breach.state(),
            "mix": self._mix.state(),
            "unlabelled": self._unlabelled.state() if watching else None,
            "findings": [[key, finding.to_dict()] for key, finding in self._findings.items()],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments and the state, and so none of the inner workings."""
        resume = partial(type(self), budgets=self._budgets, alarm=self._alarm, state=self.state())
        return resume, (self.audit, self._false_alarm, self._seed)

    def __repr__(self) -> str:
        return f"<Monitor of rule {self.audit.rule.rule_id} after window {self._window}>"

    @cached_property
    def _unlabelled(self) -> UnlabelledWatch:
        return UnlabelledWatch(self.audit)

    @property
    def _breach_level(self) -> float:
        # Holm's step: once drift has raised an alert, a breach can no longer be the first one.
        return self._false_alarm * (1 if finding_key(None) in self._findings else BREACH_SHARE)

    def _restore(self, state: Json) -> None:
        check_version("ledger", state)
        if state.get("rule_id") != self.audit.rule.rule_id:
            raise InputError(
                f"The monitor's state belongs to rule {state.get('rule_id')}, not to "
                f"{self.audit.rule.rule_id}. Give the audit that it was made with."
            )
        try:
            self._window = state["window"]
            self._drift_step, self._breach_step = state["steps"]
            self._drift.restore(state["drift"])
            self._breach.restore(state["breach"])
            self._mix.restore(state["mix"])
            if state["unlabelled"] is not None:
                self._unlabelled.restore(state["unlabelled"])
            findings = {key: Finding.from_dict(stored) for key, stored in state["findings"]}
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"The monitor's state is damaged ({error!r}). Restore it.") from error
        limits = {limit.key for limit in self._breach.limits}
        self._findings = {k: f for k, f in findings.items() if f.kind != "budget" or k in limits}

    def _check(self, counts: Counts, window: int) -> None:
        if check_count("window", window, least=1) <= self._window:
            raise InputError(
                f"Window {window} does not follow window {self._window}, which has been judged. "
                "Give each window once, in order."
            )
        if counts.cells.shape != self.audit.rule.calibration_counts.cells.shape:
            raise InputError("The counts were made under another rule. Count with the audit's.")

    def _new_findings(self, counts: Counts) -> Iterator[tuple[str, Finding]]:
        limits = self._breach.limits
        if self._alarm == "envelope":
            table = self.audit.rule.table(counts)
            yield from envelope_findings(self.audit, limits, table, self._window)
            return
        yield from self._drift.findings(-math.log(self._drift_level), self._findings)
        for row in np.flatnonzero(self._breach.wealth.by_row() >= -math.log(self._breach_level)):
            yield limits[row].key, self._breach.explain(int(row))

    def _verdict(
        self, counts: Counts, window: int, segments: Mapping[Segment, Counts], notices: list[str]
    ) -> Verdict:
        findings = [finding for finding in self._findings.values() if finding.onset <= window]
        findings.sort(key=lambda finding: get_args(Kind).index(finding.kind))
        breaches = [finding for finding in findings if finding.kind in ("promise", "budget")]
        status = Status.BREACH if breaches else Status.DRIFT if findings else Status.OK
        explanation = _sentences(breaches or findings, window)
        if not counts.labelled:
            status = Status.NO_DATA
            lack = f"None of the {counts.rows:,} rows has a label" if counts.rows else "No rows"
            explanation = f"{lack} in window {window}, so nothing was tested."
        breach_wealth = float(self._breach.wealth.by_row().max(initial=self._retested))
        return Verdict(
            window,
            self.audit,
            counts,
            status,
            drift_evidence=self._drift_evidence(self._drift.most_log_wealth()),
            drift_alarm=-math.log10(self._drift_level),
            breach_evidence=evidence(breach_wealth, self._breach_step, self._breach_level),
            breach_alarm=-math.log10(self._breach_level),
            onset=findings[0].onset if findings else None,
            explanation=explanation,
            notices=tuple(notices),
            segments=tuple(self._segment_verdict(*item) for item in segments.items()),
            broken=tuple(f.label for f in breaches if f.label is not None),
            drifted=any(finding.kind == "drift" for finding in findings),
        )

    def _segment_verdict(self, segment: Segment, counts: Counts) -> SegmentVerdict:
        status = Status.DRIFT if finding_key(segment) in self._findings else Status.OK
        return SegmentVerdict(
            *segment,
            self.audit.rule.table(counts),
            status if counts.labelled else Status.NO_DATA,
            self._drift_evidence(self._drift.log_wealth(segment)),
            -math.log10(self._drift_level),
        )

    def _drift_evidence(self, log_wealth: float) -> float:
        return evidence(log_wealth, self._drift_step, self._drift_level)

    def _weak_window(self, counts: Counts) -> str:
        covered, rows = self.audit.rule.table(counts).count("coverage")
        expected = self.audit.envelope("coverage", rows)
        return (
            f"This window is weak on its own: {covered} of its {rows} labelled rows were covered, "
            f"and {expected.low} to {expected.high} is normal. Its evidence is carried forward."
        )


def _sentences(findings: list[Finding], window: int) -> str:
    reasons = [finding.sentence(window) for finding in findings[:_MOST_REASONS]]
    if len(findings) > _MOST_REASONS:
        reasons.append(f"{len(findings) - _MOST_REASONS} more have fired.")
    return " ".join(reasons)
