"""Judging window after window against one baseline."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, Literal, Self, get_args

import numpy as np

from conformal_monitor.core.audit import Audit
from conformal_monitor.core.counts import Counts
from conformal_monitor.core.errors import InputError
from conformal_monitor.core.evidence.breach import BreachTest, Budgets
from conformal_monitor.core.evidence.class_mix import MixWatch, WindowMixWatch
from conformal_monitor.core.evidence.envelope_rule import envelope_findings
from conformal_monitor.core.evidence.findings import Finding, Kind
from conformal_monitor.core.evidence.panel import DriftPanel, finding_key, random_numbers
from conformal_monitor.core.evidence.unlabelled import UnlabelledWatch
from conformal_monitor.core.evidence.wealth import evidence
from conformal_monitor.core.evidence.window_breach import WindowBreachTest
from conformal_monitor.core.formats import Json, check_version, stamp
from conformal_monitor.core.groups import Span
from conformal_monitor.core.inputs import UNLABELLED, encode_labels
from conformal_monitor.core.label_chance import as_chances
from conformal_monitor.core.segments import count_segments
from conformal_monitor.core.ssbc import check_count, check_share
from conformal_monitor.core.unit import MOST_INHERITED, Choice, Reference, Unit
from conformal_monitor.core.variation import Dispersion
from conformal_monitor.core.verdict import Segment, SegmentVerdict, Status, Verdict

Alarm = Literal["evidence", "envelope"]

BREACH_SHARE = 0.2  # of false_alarm, until the drift test has fired on the rest
_WEAK_BELOW = 30  # labelled rows
_MOST_REASONS = 3
_WINDOWS_BEHIND_A_REPAIR = 3  # which may have been harmed, though no alert had come yet


class Monitor:
    """Sequential drift and breach tests on one audit's rule.

    While each class's cases stay exchangeable with its audit rows, and the rule keeps its promises
    and budgets, the chance of any ``drift`` or ``breach``, ever, is at most ``false_alarm``. The
    class mix may change freely. A breach that exposes an unlucky calibration is a true alarm.
    With whole windows as the unit, it is the windows that must be exchangeable, and the bound is
    approximate.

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
    unit
        ``"row"`` is exact if rows are independent. ``"window"`` allows each window its own luck.
        ``"auto"`` takes windows if the audit has groups or ``span`` is a time.
    span
        The length of a window, as a ``timedelta`` or in rows. By default, that of a group.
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
        unit: Choice = "auto",
        span: Span = None,
        state: Json | None = None,
    ) -> None:
        if not isinstance(audit, Audit):
            raise InputError(
                f"A monitor needs an audit, not a {type(audit).__name__}. "
                "Make one with rule.audit(proba, y)."
            )
        if alarm not in get_args(Alarm):
            raise InputError(f"Unknown alarm {alarm!r}. Use 'evidence' or 'envelope'.")
        if unit not in get_args(Choice):
            raise InputError(f"Unknown unit {unit!r}. Use 'auto', 'row' or 'window'.")
        if span is not None and not (isinstance(span, timedelta) and span > timedelta(0)):
            span = check_count("span, unless it is a positive timedelta,", span, least=1)
        self.audit, self._choice, self._reference = audit, unit, Reference(audit, span)
        self._false_alarm = check_share("false_alarm", false_alarm)
        self._drift_level = self._false_alarm * (1 - BREACH_SHARE)
        self._seed = check_count("seed", seed, least=0)
        self._budgets, self._alarm = budgets, alarm
        self._findings: dict[str, Finding] = {}
        self._retested, self._window = -math.inf, 0
        if state is None:
            self._start(Unit.choose(unit, audit, span))
        else:
            self._restore(state)

    @property
    def unit(self) -> Unit:
        """The unit in force, with how much windows have varied so far."""
        if self._dispersion is None:
            return self._unit
        return replace(self._unit, variation=self._dispersion.variation(self._reference.averaged))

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
        unit = self.unit  # a window's envelopes owe nothing to the window itself
        self._drift.update(counts, segments, window, self._drift_step, self._seed)
        self._breach.update(counts, window, self._breach_step)
        self._drift_step += 1
        self._breach_step += 1
        for key, finding in self._new_findings(counts, unit):
            self._findings.setdefault(key, replace(finding, window=window))
        even = (
            counts.thinned(random_numbers(self._seed, window, "mix")) if counts.weights else counts
        )
        notices = self._mix.update(even, window)
        if counts.labelled < _WEAK_BELOW:
            notices.append(self._weak_window(counts, unit))
        if self._dispersion is not None:
            self._dispersion.add(self.audit.rule.table(counts), window)
            if onsets := [f.onset for f in self._findings.values() if f.kind != "segment"]:
                self._dispersion.forget_since(min(onsets))
                unit = self.unit
        return self._verdict(counts, window, segments, notices, unit)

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
        test, rule = self._breach.afresh(), self.audit.rule
        promised = [row for row, limit in enumerate(test.limits) if limit.promised]
        positions = [rule.classes.index(test.limits[row].kpi.label) for row in promised]
        cases = np.array([counts.weighed.cells[0].sum(axis=2) for _, counts in windows])
        misses = (cases * ~rule.binning.covered).sum(axis=2)[:, positions]
        excess = misses - test.ceilings[promised] * cases.sum(axis=2)[:, positions]
        gaining = np.flatnonzero((excess > 0).any(axis=1))
        for at in range(gaining.min(initial=len(windows)), gaining.max(initial=-1) + 1):
            test.update(windows[at][1], windows[at][0], self._breach_step + at)
            wealth = test.by_row()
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
        return self._unlabelled.update(counts, window, self._false_alarm, rng)

    def rebaselined(self, audit: Audit) -> Self:
        """A monitor that takes ``audit`` as the new normal. The evidence of a breach is kept."""
        if audit.rule != self.audit.rule:
            raise InputError("A new baseline needs the same rule. Start a new Monitor instead.")
        return self._successor(audit, {limit.key for limit in self._breach.limits}, same_rule=True)

    def succeeded_by(self, audit: Audit) -> Self:
        """The monitor for a recalibrated rule. It keeps what was learned of how windows vary.

        A class whose threshold is unchanged keeps its breach evidence and any open breach, and
        with windows as the unit its drift evidence too, unless drift has fired. It goes on
        spending the ``false_alarm`` that it began with. Each other class starts afresh.
        """
        before, now = self.audit.rule.thresholds, audit.rule.thresholds
        same = [label for label in before if before[label] == now.get(label)]
        kept = {
            limit.key
            for limit in self._breach.limits
            if before == now or (limit.promised and limit.kpi.label in same)
        }
        fresh = self._successor(audit, kept, same_rule=False)
        kept &= {limit.key for limit in fresh._breach.limits}
        fresh._findings = {key: found for key, found in self._findings.items() if key in kept}
        return fresh

    def state(self) -> Json:
        """All that the monitor remembers, as JSON that does not grow with the windows."""
        watching = "_unlabelled" in self.__dict__
        return stamp("ledger") | {
            "rule_id": self.audit.rule.rule_id,
            "window": self._window,
            "unit": self.unit.to_dict(),
            "dispersion": self._dispersion and self._dispersion.state(),
            "steps": [self._drift_step, self._breach_step],
            "drift": self._drift.state(),
            "breach": self._breach.state(),
            "mix": self._mix.state(),
            "unlabelled": self._unlabelled.state() if watching else None,
            "findings": [[key, finding.to_dict()] for key, finding in self._findings.items()],
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments and the state, and so none of the inner workings."""
        resume = partial(type(self), **self._options, state=self.state())
        return resume, (self.audit, self._false_alarm, self._seed)

    def __repr__(self) -> str:
        return f"<Monitor of rule {self.audit.rule.rule_id} after window {self._window}>"

    @cached_property
    def _unlabelled(self) -> UnlabelledWatch:
        return UnlabelledWatch(self._reference, self._unit.name == "window")

    @property
    def _options(self) -> dict[str, Any]:
        span = self._reference.span
        return {"budgets": self._budgets, "alarm": self._alarm, "unit": self._choice, "span": span}

    def _start(self, unit: Unit) -> None:
        """Begin every test, with no evidence."""
        audit, reference = self.audit, self._reference
        self._unit, self._drift_step, self._breach_step = unit, 0, 0
        self._drift = DriftPanel(reference, unit.name == "window")
        self._breach: BreachTest
        self._mix: MixWatch | WindowMixWatch
        self._dispersion: Dispersion | None = None
        if unit.name == "row":
            self._breach = BreachTest(audit.rule, self._budgets)
            self._mix = MixWatch(audit.rule.classes, audit.table.even_cases())
        else:
            self._breach = WindowBreachTest(reference, self._budgets)
            self._mix, self._dispersion = WindowMixWatch(reference), reference.dispersion()

    def _successor(self, audit: Audit, limits: set[str], *, same_rule: bool) -> Self:
        """A monitor of ``audit`` with the evidence on some ``limits``."""
        fresh = type(self)(audit, self._false_alarm, self._seed, **self._options)
        fresh._window = self._window
        if self._unit.name == "window" and fresh._unit.name == "row":
            fresh._start(self._unit)  # the few windows behind a new audit cannot overrule that
        if fresh._unit.name != self._unit.name or audit.rule.classes != self.audit.rule.classes:
            return fresh
        fresh._breach_step = self._breach_step * same_rule
        fresh._breach.inherit(self._breach, limits, self._breach_step - fresh._breach_step)
        if fresh._dispersion is not None and self._dispersion is not None:
            calm = copy(self._dispersion)
            calm.forget_since(self._window + 1 - _WINDOWS_BEHIND_A_REPAIR)
            fresh._dispersion.learn_from(calm, MOST_INHERITED)
            spent = None if same_rule else self._findings
            fresh._drift.inherit(self._drift, self._drift_step, spent)
        if isinstance(fresh._mix, WindowMixWatch) and isinstance(self._mix, WindowMixWatch):
            fresh._mix.test.series.learn_from(self._mix.test.series)
        return fresh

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
            stored = Unit.from_dict(state.get("unit"), self.audit)
            chosen = Unit.choose(self._choice, self.audit, self._reference.span)
            # A baseline keeps the unit that it has evidence in, unless another is asked for.
            has_begun = self._window or state["unlabelled"] is not None
            if (
                self._choice == "auto"
                and has_begun
                and (stored.name == "window" or any(state["steps"]))
            ):
                chosen = Unit(stored.name, stored.reason)
            self._start(chosen)
            if chosen.name == stored.name and (has_begun or stored.name == "row"):
                self._restore_tests(state)
            findings = {key: Finding.from_dict(stored) for key, stored in state["findings"]}
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(f"The monitor's state is damaged ({error!r}). Restore it.") from error
        limits = {limit.key for limit in self._breach.limits}
        self._findings = {k: f for k, f in findings.items() if f.kind != "budget" or k in limits}

    def _restore_tests(self, state: Json) -> None:
        self._drift_step, self._breach_step = state["steps"]
        self._drift.restore(state["drift"])
        self._breach.restore(state["breach"])
        self._mix.restore(state["mix"])
        if state["unlabelled"] is not None:
            self._unlabelled.restore(state["unlabelled"])
        if self._dispersion is not None:
            self._dispersion.restore(state["dispersion"])

    def _check(self, counts: Counts, window: int) -> None:
        if check_count("window", window, least=1) <= self._window:
            raise InputError(
                f"Window {window} does not follow window {self._window}, which has been judged. "
                "Give each window once, in order."
            )
        if counts.cells.shape != self.audit.rule.calibration_counts.cells.shape:
            raise InputError("The counts were made under another rule. Count with the audit's.")

    def _new_findings(self, counts: Counts, unit: Unit) -> Iterator[tuple[str, Finding]]:
        limits = self._breach.limits
        if self._alarm == "envelope":
            table = self.audit.rule.table(counts)
            yield from envelope_findings(self.audit, limits, table, self._window, unit.variation)
            return
        yield from self._drift.findings(-math.log(self._drift_level), self._findings)
        for row in np.flatnonzero(self._breach.by_row() >= -math.log(self._breach_level)):
            yield limits[row].key, self._breach.explain(int(row))
        drift = self._findings.get(finding_key(None))
        if drift is not None and isinstance(self._breach, WindowBreachTest):
            # The onset is known by now, so all of the level can go to the windows since then.
            looks = max(self._window - drift.window, 0) + 1
            yield from self._breach.since(drift.onset, self._false_alarm / looks / (looks + 1))

    def _verdict(
        self,
        counts: Counts,
        window: int,
        segments: Mapping[Segment, Counts],
        notices: list[str],
        unit: Unit | None = None,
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
        breach_wealth = float(self._breach.by_row().max(initial=self._retested))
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
            unit=unit or self.unit,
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

    def _weak_window(self, counts: Counts, unit: Unit) -> str:
        table = self.audit.rule.table(counts)
        [expected] = self.audit.compare(table, ["coverage"], variation=unit.variation)
        covered, rows = expected.count, expected.total
        return (
            f"This window is weak on its own: {covered} of its {rows} labelled rows were covered, "
            f"and {expected.low} to {expected.high} is normal. Its evidence is carried forward."
        )


def _sentences(findings: list[Finding], window: int) -> str:
    reasons = [finding.sentence(window) for finding in findings[:_MOST_REASONS]]
    if len(findings) > _MOST_REASONS:
        reasons.append(f"{len(findings) - _MOST_REASONS} more have fired.")
    return " ".join(reasons)
