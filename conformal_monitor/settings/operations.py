"""Options for schedules and alerts."""

import re
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import SecretStr, field_validator

from conformal_monitor.settings.section import Section, option
from conformal_monitor.settings.windows import Length

_LONGEST_SECONDS = 10**9


def _duration(text: str) -> timedelta | None:
    """None for anything but a fixed length of time, which a month is not."""
    try:
        length = Length.parse(text)
    except ValueError:
        return None
    fixed = length.unit not in ("rows", "mo") and 0 < length.seconds < _LONGEST_SECONDS
    return timedelta(seconds=length.seconds) if fixed else None


class OperationsSettings(Section):
    """Schedules and alerts"""

    schedule: str = option(
        "1h",
        "When serve audits: an interval such as 15min or 1d, or a cron line such as 0 6 * * *.",
    )
    schedule_timezone: str | None = option(
        None,
        "The time zone of the schedule, if it is not that of the windows.",
        example="Europe/Berlin",
    )
    webhook: SecretStr | None = option(
        None,
        "Where each alert is posted as JSON: a URL, ${VARIABLE} or block:secret/NAME.",
        example="${ALERT_WEBHOOK}",
    )
    notify: tuple[SecretStr, ...] = option(
        (),
        "Who is told of each alert: Apprise URLs (Slack, Teams, mail, PagerDuty and more), "
        "${VARIABLE} or block:TYPE/NAME.",
        example=["${SLACK_URL}"],
    )
    heartbeat: SecretStr | None = option(
        None,
        "A URL that is fetched after each scheduled run that works, for a watchdog that alerts "
        "when the calls stop. Written like webhook.",
        example="${HEARTBEAT_URL}",
    )
    stale_after: timedelta | None = option(
        None, "Alert when no new rows, or no new labels, have arrived for this long.", example="2d"
    )
    mlflow_ui: str | None = option(
        None,
        "The MLflow server's address in links, if browsers cannot use MLFLOW_TRACKING_URI.",
        example="https://mlflow.example.com",
        pattern=r"^https?://",
    )

    def for_browsers(self, link: str | None) -> str | None:
        """A link to an MLflow page, moved to ``mlflow_ui``."""
        _, inside, page = (link or "").partition("/#/")
        return f"{self.mlflow_ui.rstrip('/')}/#/{page}" if self.mlflow_ui and inside else link

    @property
    def interval(self) -> timedelta | None:
        """The schedule's period, or None if it is a cron line."""
        return _duration(self.schedule)

    @field_validator("schedule")
    @classmethod
    def _interval_or_cron(cls, text: str) -> str:
        # A cron line's fields are for Prefect to judge, when it is served.
        if _duration(text) is None and len(text.split()) != 5 and not text.startswith("@"):
            raise ValueError(
                f"{text!r} is neither an interval such as 15min, 6h or 1d, nor a cron line of five "
                "fields such as '0 6 * * *'"
            )
        return text.strip()

    @field_validator("schedule_timezone")
    @classmethod
    def _known_schedule_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone such as Europe/Berlin") from None

    @field_validator("notify", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("webhook", "notify", "heartbeat")
    @classmethod
    def _addresses(cls, value: SecretStr | tuple[SecretStr, ...] | None) -> Any:
        many = isinstance(value, tuple)
        start = r"[A-Za-z][\w+.-]*://" if many else r"https?://"
        for address in value if isinstance(value, tuple) else filter(None, [value]):
            if not re.match(
                rf"{start}|\$\{{\w+\}}|\$\w+$|block:[\w-]+/.", address.get_secret_value()
            ):
                url = "an Apprise URL such as slack://..." if many else "an http(s):// URL"
                raise ValueError(f"Write {url}, ${{VARIABLE}} or block:TYPE/NAME")
        return value

    @field_validator("stale_after", mode="before")
    @classmethod
    def _span(cls, value: Any) -> Any:
        if value is None or isinstance(value, timedelta):
            return value
        if (span := _duration(str(value))) is None:
            raise ValueError(f"{value!r} is not a span of time such as 90min, 6h or 2d")
        return span
