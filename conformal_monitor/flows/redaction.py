"""Prefect keeps logs and messages, and libraries quote URLs in their errors."""

import re

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+(?=@)")
_QUERY = re.compile(r"(://[^\s?]+\?)[^\s'\")]+")


def redacted(text: str) -> str:
    """The text without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1***", _CREDENTIALS.sub("***", text))
