"""What a flow run did, as a line for its state and as Markdown for its page."""

from collections.abc import Sequence
from urllib.parse import quote

from conformal_monitor.core.history import Event, WindowRecord
from conformal_monitor.core.wording import markdown_text, moment, percent
from conformal_monitor.jobs.audit import AuditResult

_MOST_ROWS = 30


def audit_headline(result: AuditResult) -> str:
    if not result.windows:
        done = "No new window"
    elif (first := result.windows[0].number) == (last := result.windows[-1].number):
        done = f"Audited window {last}"
    else:
        done = f"Audited windows {first} to {last}"
    waits = " Later windows wait for the recalibration." if result.need else ""
    return f"{done}; the status is {result.standing}.{waits} {result.caveat}".rstrip()


def markdown(
    name: str,
    headline: str,
    link: str | None,
    events: Sequence[Event],
    notices: Sequence[str],
    windows: Sequence[WindowRecord] = (),
) -> str:
    address = quote(link or "", safe=":/#?&=%[]@")
    where = f"[Open in MLflow]({address})" if link else "`mlflow ui` shows the details."
    told = [f"**{e.kind}** at window {e.window}: {markdown_text(e.message)}" for e in events]
    parts = [
        f"# {markdown_text(name)}",
        f"{markdown_text(headline)} {where}",
        _section("What happened", told),
        _section("Notices", [markdown_text(notice) for notice in dict.fromkeys(notices)]),
        _table(windows),
    ]
    return "\n\n".join(filter(None, parts))


def _section(title: str, items: Sequence[str]) -> str:
    lines = [f"- {item}" for item in items[-_MOST_ROWS:]]
    return "\n".join([_title(title, len(items)), *lines]) if items else ""


def _table(windows: Sequence[WindowRecord]) -> str:
    head = ["window", "until", "rows", "version", "coverage", "deferral", "status"]
    rows = [head, ["---"] * len(head), *map(_cells, windows[-_MOST_ROWS:])]
    lines = [f"| {' | '.join(cells)} |" for cells in rows]
    return "\n".join([_title("Windows", len(windows)), *lines]) if windows else ""


def _title(title: str, count: int) -> str:
    cut = f" (the last {_MOST_ROWS} of {count:,})" if count > _MOST_ROWS else ""
    return f"## {title}{cut}\n"


def _cells(record: WindowRecord) -> list[str]:
    verdict = record.verdict
    seen = [(label, rate) for label, rate in verdict.coverage.items() if rate is not None]
    if len(seen) > 4:
        label, rate = min(seen, key=lambda pair: pair[1])
        seen = [(f"lowest, {label}", rate)]
    deferral = verdict.table.rate("deferral")
    return [
        str(record.number),
        moment(record.end),
        f"{record.rows:,}",
        str(record.version),
        ", ".join(f"{markdown_text(str(label))}: {percent(rate)}" for label, rate in seen)
        or "no data",
        "no data" if deferral is None else percent(deferral),
        str(verdict.status),
    ]
