"""From one window's counts to its verdict, and to the events that follow from it."""

from conformal_monitor.core.history import EventKind, Part, WindowRecord
from conformal_monitor.core.table import Table
from conformal_monitor.core.verdict import Status, Verdict
from conformal_monitor.data.log import WindowCounts
from conformal_monitor.jobs.incidents import announce
from conformal_monitor.jobs.session import Session
from conformal_monitor.planning.pricing import window_costs
from conformal_monitor.tracking.ledger.format import StoredBaseline

_SEVERITY = {"no_data": 0, "ok": 0, "drift": 1, "breach": 2}


def judge(session: Session, counted: WindowCounts) -> None:
    window, champion = counted.window, session.champion
    judged = _verdicts(session, counted)
    figures, _ = window_costs(judged[0][1].table, session.settings)
    parts = tuple(Part(baseline.number, baseline.version, verdict) for baseline, verdict in judged)
    session.add_window(
        WindowRecord(
            window.number, window.start, window.end, parts, counted.notices, figures, counted.digest
        )
    )
    if counted.biased:
        session.state.last_biased_window = window.number
    for baseline, verdict in judged:
        if baseline is champion:
            session.baselines.recalibrator.observe(verdict)
            _watch_costs(session, verdict.table)
        if verdict.status != Status.NO_DATA:
            worse = _SEVERITY[verdict.status] > _SEVERITY[baseline.status]
            baseline.status, baseline.onset = verdict.status.value, verdict.onset
            baseline.explanation = verdict.explanation
            if worse:
                announce(session, baseline, verdict, opens=not baseline.said.get("incident"))
                baseline.said["incident"] = "open"
    _watch_served_rules(session, counted)
    if 2 * sum(verdict.counts.labelled for _, verdict in judged) < judged[0][1].counts.rows:
        watch_unlabelled(session, counted)


def watch_unlabelled(session: Session, counted: WindowCounts) -> None:
    """The early notice, from a window that has few labels or none yet."""
    champion, number = session.champion, counted.window.number
    if number <= session.state.last_watched_window:
        return
    session.state.last_watched_window = number
    if (counts := counted.by_rule.get(champion.rule_id)) is None or not counts.rows:
        return
    if notice := session.baselines.monitor(champion).watch_unlabelled(counts, number):
        session.tell("unlabelled", notice)


def _verdicts(session: Session, counted: WindowCounts) -> list[tuple[StoredBaseline, Verdict]]:
    """A verdict for each rule with rows. The one that speaks for the window comes first."""
    baselines, champion = session.baselines, session.champion
    by_rule = {rule_id: counts for rule_id, counts in counted.by_rule.items() if counts.rows}
    by_rule = by_rule or {champion.rule_id: baselines.audit(champion).rule.binning.empty()}
    judged = []
    for rule_id, counts in sorted(by_rule.items()):
        baseline = baselines.of_rule(rule_id)
        verdict = baselines.monitor(baseline).update_counts(
            counts, counted.window.number, counted.segments.get(rule_id)
        )
        judged.append((baseline, verdict))

    def weight(pair: tuple[StoredBaseline, Verdict]) -> tuple[bool, int, int]:
        baseline, verdict = pair
        champion_in_trouble = baseline is champion and _SEVERITY[verdict.status] > 0
        return champion_in_trouble, verdict.counts.labelled, verdict.counts.rows

    return sorted(judged, key=weight, reverse=True)


def _watch_costs(session: Session, table: Table) -> None:
    champion, settings = session.champion, session.settings
    total = table if champion.table is None else table + Table.from_dict(champion.table)
    champion.table = total.to_dict()
    if "costs" in champion.said:
        return
    # The window alone shows a sudden change; all of the champion's windows show a small one.
    if notice := window_costs(table, settings)[1] or window_costs(total, settings)[1]:
        _tell_once(session, "costs", notice, alert=False)


def _watch_served_rules(session: Session, counted: WindowCounts) -> None:
    champion, logged = session.champion, counted.logged_rules
    if "stale_rule" in champion.said:
        return
    challenger = session.state.challenger
    stale = {
        baseline.version: logged[baseline.rule_id]
        for baseline in session.state.baselines
        if logged.get(baseline.rule_id)
        and baseline.rule_id != champion.rule_id
        and baseline.version != (challenger and challenger.version)
    }
    rows, total = sum(stale.values()), sum(logged.values())
    # A few old rows in the first window are only a rollout under way.
    if rows and (2 * rows > total or counted.window.number > champion.first_window):
        _tell_once(
            session,
            "stale_rule",
            f"{rows:,} of {total:,} rows in window {counted.window.number} were served by version "
            f"{', '.join(map(str, sorted(stale)))}, but @champion is version {champion.version}. "
            "They are judged by the rule that served them. Reload the servers.",
            alert=True,
        )


def _tell_once(session: Session, kind: EventKind, message: str, *, alert: bool) -> None:
    session.champion.said[kind] = "once"
    session.tell(kind, message, alert=alert)
