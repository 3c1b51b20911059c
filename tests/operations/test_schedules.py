import asyncio
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from prefect.server.schemas.schedules import CronSchedule, IntervalSchedule

from conformal_monitor.data.parsing.times import to_micros
from conformal_monitor.data.windows.calendar import Calendar
from conformal_monitor.flows.deployments import schedules
from conformal_monitor.settings.combined import make_settings
from conformal_monitor.settings.windows import Length


def runs(settings, start, end):
    """When Prefect's scheduler would start the audit."""
    for schedule in schedules("churn", settings):
        if schedule.cron:
            planned = CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
        else:
            planned = IntervalSchedule(
                interval=schedule.interval,
                anchor_date=schedule.anchor_date,
                timezone=schedule.timezone,
            )
        yield from asyncio.run(planned.get_dates(start=start, end=end))


@pytest.mark.parametrize("zone", ["Australia/Sydney", "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("length", ["1h", "90min", "6h", "12h", "1d", "1w"])
def test_runs_fall_where_windows_end_in_summer_and_in_winter(zone, length):
    for month in (1, 7):
        start = datetime(2027, month, 4, 0, 1, tzinfo=ZoneInfo(zone))
        end = start + timedelta(days=8)
        calendar = Calendar.starting(Length.parse(length), ZoneInfo(zone), to_micros(start), False)
        edges = [calendar.edge(n + 1) for n in range(calendar.ended_by(to_micros(end)))]
        settings = make_settings(schedule=length, timezone=zone)
        assert sorted(int(run.timestamp()) * 10**6 for run in runs(settings, start, end)) == edges
