"""Histories made by the real monitor, without a store."""

from datetime import UTC, datetime, timedelta

import numpy as np

from conformal_monitor.core.calibration import calibrate
from conformal_monitor.core.history import Baseline, Event, History, Part, WindowRecord
from conformal_monitor.core.monitor import Monitor
from conformal_monitor.core.profile import profile
from tests.support import draw, draw_classes

HARMFUL = {"positive": (3, 3.5)}
HARMLESS = {"positive": (7, 3)}
HOSTILE = "</script><img src=x onerror=alert(1)>![a](x.png)"


class Story:
    def __init__(self, classes=("ok", "fraud"), name="cards", rows=200, daily=True, **options):
        self.classes, self.name, self.rows, self.daily = np.array(classes), name, rows, daily
        self.random, self.options = np.random.default_rng(3), options
        self.baselines, self.windows, self.events = {}, [], []
        self.crown(self.audit())

    def draw(self, rows, **change):
        if len(self.classes) == 2:
            proba, codes = draw(self.random, rows, **change)
        else:
            proba, codes = draw_classes(self.random, rows, len(self.classes), **change)
        return proba, self.classes[codes]

    def audit(self, **change):
        rows = 500 * len(self.classes)
        rule = calibrate(*self.draw(rows, **change), classes=self.classes.tolist(), delta=0.01)
        return rule.audit(*self.draw(rows, **change))

    def crown(self, audit):
        self.version = len(self.baselines) + 1
        first = len(self.windows) + 1
        self.baselines[self.version] = Baseline(self.version, self.version, audit, first)
        self.monitor = Monitor(audit, **self.options)

    def run(self, windows, rows=None, labelled=True, segments=None, **change):
        rule = self.monitor.audit.rule
        for _ in range(windows):
            number = len(self.windows) + 1
            proba, y = self.draw(self.rows if rows is None else rows, **change)
            y = y if labelled else [None] * len(y)
            by_segment = {
                segment: rule.count(proba[at :: len(segments)], y[at :: len(segments)])
                for at, segment in enumerate(segments or ())
            }
            verdict = self.monitor.update_counts(rule.count(proba, y), number, by_segment)
            part = Part(self.version, self.version, verdict)
            before = self.windows[-1].verdict.status if self.windows else "ok"
            self.windows.append(
                WindowRecord(number, *map(self.edge, (number - 1, number)), (part,))
            )
            if verdict.status in ("drift", "breach") and verdict.status != before:
                self.tell(verdict.status.value, verdict.explanation, onset=verdict.onset)
        return self

    def edge(self, windows):
        if not self.daily:
            return windows * self.rows
        return (datetime(2025, 1, 1, tzinfo=UTC) + timedelta(days=windows)).isoformat()

    def recalibrate(self, **change):
        last, parent = self.windows[-1].verdict, self.version
        self.crown(self.audit(**change))
        return self.tell(
            "promoted",
            f"Version {self.version} replaces version {parent} as @champion.",
            parent=parent,
            first_window=last.onset or last.window,
            last_window=last.window,
            before=profile(last.table),
            after=profile(self.monitor.audit.table),
        )

    def tell(self, kind, message, **details):
        self.events.append(Event(kind, len(self.windows), self.version, message, details))
        return self

    @property
    def history(self):
        windows, events = tuple(self.windows), tuple(self.events)
        return History(self.name, dict(self.baselines), windows, events, self.version)
