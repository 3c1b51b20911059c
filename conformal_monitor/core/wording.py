"""Numbers, labels and windows as people read them, in pages and in the terminal."""

import re
from collections.abc import Sequence
from datetime import datetime

NOTHING = "\N{EN DASH}"
_MIDNIGHT = " 00:00"
_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+(?=@)")
_QUERY = re.compile(r"(://[^\s?]+\?)[^\s'\")]+")
# An underscore inside a word is no markup.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~#!]|(?<![^\W_])_|_(?![^\W_])")


def percent(rate: float | None) -> str:
    """One decimal, but never 0% or 100% for a rate that is neither."""
    if rate is None:
        return NOTHING
    return f"{min(max(rate, 0.001), 0.999) if 0 < rate < 1 else rate:.1%}"


def level(rate: float) -> str:
    """A rate that the user chose, such as 90% or 99.95%."""
    return f"{rate * 100:.6g}%"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined(items: Sequence[str], most: int = 4) -> str:
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def shortened(text: object, width: int) -> str:
    """Printable text of at most ``width`` characters. Labels often differ only at their ends."""
    plain = "".join(c if c.isprintable() else " " for c in str(text))
    if len(plain) <= width:
        return plain
    tail = (width - 2) // 2
    return f"{plain[: width - 2 - tail]}..{plain[len(plain) - tail :]}"


def redacted(text: str) -> str:
    """The text without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1***", _CREDENTIALS.sub("***", text))


def markdown_text(text: str) -> str:
    """Users' names, labels and paths must not turn into links, images or markup."""
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def moment(edge: int | str) -> str:
    """A window's start or end: a row, or a time in UTC."""
    if isinstance(edge, int):
        return f"row {edge:,}"
    return f"{datetime.fromisoformat(edge):%Y-%m-%d %H:%M}"


def span(start: int | str, end: int | str) -> str:
    if isinstance(start, int) and isinstance(end, int):
        return f"rows {start + 1:,} to {end:,}"
    ends = [moment(start), moment(end)]
    if all(text.endswith(_MIDNIGHT) for text in ends):
        ends = [text.removesuffix(_MIDNIGHT) for text in ends]
    return f"{ends[0]} until {ends[1]} UTC"


def windows(first: int, last: int) -> str:
    return f"window {first}" if first == last else f"windows {first} to {last}"


def kpi_title(name: str, label: object = None) -> str:
    title = name.replace("_", " ").capitalize()
    return title if label is None else f"{title} of class {label}"


def beginning(start: int | str) -> str:
    return f"from row {start + 1:,}" if isinstance(start, int) else f"from {moment(start)} UTC"
