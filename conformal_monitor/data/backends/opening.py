"""From options to the sources of a log and of its labels, on one engine."""

import os
from contextlib import ExitStack
from functools import cached_property
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from conformal_monitor.core.errors import InputError
from conformal_monitor.core.formats import Json
from conformal_monitor.data.addresses import fill_in, is_database, without_secrets
from conformal_monitor.data.backends.base import Engine, Order, Source
from conformal_monitor.data.backends.files import NEVER, Extent, find_files
from conformal_monitor.data.backends.label_files import LabelFiles
from conformal_monitor.data.backends.local import LocalSource
from conformal_monitor.data.backends.scans import LocalEngine
from conformal_monitor.data.parsing.inference import as_cases, is_inference_table
from conformal_monitor.data.parsing.reader import Reader, Reading
from conformal_monitor.data.parsing.times import DAY, TimeReader
from conformal_monitor.data.parsing.typed import frame_table
from conformal_monitor.data.query.columns import Field, Fields, expected_names, find_column
from conformal_monitor.settings.log import LogSettings

if TYPE_CHECKING:
    from conformal_monitor.data.backends.database import DatabaseEngine, DatabaseSource

# How far back each period of a fetched table begins.
_DAYS_BACK = (2, 8, 32, 128, 512)


class Sources:
    """``log`` and ``labels``. Whatever is opened for them is closed with ``stack``."""

    def __init__(
        self,
        settings: LogSettings,
        given: Any,
        stack: ExitStack,
        order: Order,
        bookmark: Json,
        growing: bool,
        labels_bookmark: Json | None = None,
    ) -> None:
        self._settings, self._stack, self._order, self._bookmark = settings, stack, order, bookmark
        self._zone = ZoneInfo(settings.timezone)
        self._databases: dict[str, DatabaseEngine] = {}
        self.reading = Reading(expected_names(settings), settings.encoding, settings.sheet, growing)
        data = settings.data if given is None else given
        labels = settings.labels or (data if settings.labels_table else None)
        self.labels: Source | None = None
        self.label_fields: Fields = {}
        if settings.engine == "spark" or type(data).__module__.startswith("pyspark"):
            self.log = self._on_spark(data)
            return
        if data is None:
            raise InputError("No data was given. Name a file, folder or database with --data.")
        self.log = self._open_log(data)
        if labels is not None:
            self.labels = self._open_labels(labels, labels_bookmark or {})

    def bring_together(self, fields: Fields) -> None:
        """Move to DuckDB whatever a database cannot count by itself."""
        if not self._databases:
            return
        from conformal_monitor.data.backends.database import DatabaseSource

        log, labels = self.log, self.labels
        together = labels is None or labels.engine is log.engine
        if isinstance(labels, DatabaseSource):
            together = together and labels.is_tidy(self.label_fields)
        if together and isinstance(log, DatabaseSource) and log.is_tidy(fields):
            return
        if isinstance(log, DatabaseSource):
            self.log = self._fetched(log, fields.get("t"), fields.get("uid"))
        if isinstance(labels, DatabaseSource):
            self.labels = self._in_memory(labels.as_table(None), "time", {})

    @property
    def date_order(self) -> str | None:
        """How dates are written, as far as the options or the log's own times tell."""
        found = self.log.scanner.times.order if isinstance(self.log, LocalSource) else None
        return found or self._settings.time_format

    def _open_log(self, data: Any) -> Source:
        settings, order, bookmark = self._settings, self._order, self._bookmark
        if (addresses := as_addresses(data)) is None:
            return self._in_memory(frame_table(data), order, bookmark)
        if _is_one_database(addresses):
            return self._in_database(addresses[0], settings.table, settings.query, "--table")
        if settings.query:
            self.reading.notice("The data are files, so --query was not used. Filter with --where.")
        files = find_files(addresses, self.reading.notices, None if order == "time" else bookmark)
        extents = (file.stated_extent(settings.time, self._zone) for file in files)
        stated = {file.path: e for file, e in zip(files, extents, strict=True) if e}
        return LocalSource(
            self._local,
            _origin(addresses),
            files,
            self.reading,
            self._times(),
            order,
            bookmark,
            stated if len(stated) == len(files) else None,
        )

    def _open_labels(self, labels: Any, bookmark: Json) -> Source:
        table = self._settings.labels_table
        if (addresses := as_addresses(labels)) is None:
            return self._in_memory(frame_table(labels), "time", {})
        if _is_one_database(addresses):
            return self._in_database(addresses[0], table, None, "--labels-table")
        if table:
            raise InputError("--labels-table needs a database. Give its URL with --labels.")
        files, origin = find_files(addresses, self.reading.notices, None), _origin(addresses)
        return LabelFiles(self._local, origin, files, self.reading, self._times(), "time", bookmark)

    def _fetched(self, log: "DatabaseSource", time: Field | None, uid: Field | None) -> Source:
        """The table's rows, brought here: only the recent ones, if the database can tell them."""
        if not log.engine.can_count:
            self.reading.notice(
                f"Counting inside {log.engine.dialect} is untested, so the needed columns of "
                f"{log.origin} are fetched and counted here."
            )
        order_by, key = uid.name if uid else None, self._bookmark.get("before")
        if self._order != "time" or time is None or log.before(time, 0) is None:
            return self._in_memory(log.as_table(order_by), self._order, self._bookmark)
        starts = [] if key is None else [key - days * DAY for days in _DAYS_BACK]
        periods = []
        for start, end in zip([*starts, None], [None, *starts], strict=True):
            tests = [str(log.before(time, end))] if end else ["1 = 1"]
            if start:  # a row without a time goes with the newest, to be refused
                tests.append(f"(NOT {log.before(time, start)} OR {log.column(time.name)} IS NULL)")
            table = as_cases(log.as_table(order_by, " AND ".join(tests)), self.reading)
            periods.append((table, Extent(-1, -NEVER, end + DAY if end else NEVER)))
        return LocalSource.of_periods(
            self._local, periods[::-1], self.reading, self._times(), self._bookmark
        )

    def _in_memory(self, table: Reader, order: Order, bookmark: Json) -> Source:
        return LocalSource.of_table(
            self._local, as_cases(table, self.reading), self.reading, self._times(), order, bookmark
        )

    def _in_database(self, address: str, table: str | None, query: str | None, flag: str) -> Source:
        from conformal_monitor.data.backends.database import DatabaseEngine, DatabaseSource
        from conformal_monitor.data.backends.mysql import MySqlEngine

        if not table and not query:
            raise InputError(f"{without_secrets(address)} is a database. Name a table with {flag}.")
        if address not in self._databases:
            is_mysql = fill_in(address).startswith(("mysql", "mariadb"))
            self._databases[address] = (MySqlEngine if is_mysql else DatabaseEngine)(address)
            self._closing(self._databases[address])
        source = DatabaseSource(self._databases[address], table, query, self._zone)
        if not is_inference_table(source.names):
            return source
        time = find_column("request_time", source.names, source.origin)
        return self._fetched(source, Field(time, "time") if time else None, None)

    def _on_spark(self, data: Any) -> Source:
        try:
            from conformal_monitor.data.backends.spark import SparkEngine, SparkSource
        except ImportError as error:
            raise InputError(
                f"Spark is not installed ({error}). Install conformal-monitor[spark]."
            ) from None
        is_frame = type(data).__module__.startswith("pyspark")
        settings = self._settings
        engine = SparkEngine(data.sparkSession if is_frame else None)
        self._closing(engine)
        if settings.labels or settings.labels_table:
            labels = as_addresses(settings.labels)
            self.labels = SparkSource(engine, labels, settings.labels_table, None, settings)
        data = as_addresses(data) or data
        return SparkSource(engine, data, settings.table, settings.query, settings)

    @cached_property
    def _local(self) -> LocalEngine:
        engine = LocalEngine()
        self._closing(engine)
        return engine

    def _closing(self, engine: Engine) -> None:
        self._stack.callback(engine.close)

    def _times(self) -> TimeReader:
        return TimeReader(self._zone, self._settings.time_format)


def as_addresses(data: Any) -> list[str] | None:
    """The paths or URLs that ``data`` gives; None if it is a frame."""
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        return [os.fspath(item) for item in items]
    return None


def _is_one_database(addresses: list[str]) -> bool:
    return len(addresses) == 1 and is_database(fill_in(addresses[0]))


def _origin(addresses: list[str]) -> str:
    return ", ".join(map(without_secrets, addresses[:3])) + ", ..." * (len(addresses) > 3)
