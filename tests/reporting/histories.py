"""Histories made by the real loop in memory, with a hand on each step."""

from datetime import UTC, datetime, timedelta

import numpy as np

from conformal_monitor.core.calibration import calibrate
from conformal_monitor.core.profile import profile
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop import judge, manual, respond
from conformal_monitor.loop.memory import MemoryLedger, MemoryRegistry
from conformal_monitor.loop.open_windows import Turn
from conformal_monitor.loop.run import Loop
from conformal_monitor.settings.combined import Settings
from tests.support import draw, draw_classes

HARMFUL = {"positive": (3, 3.5)}
HARMLESS = {"positive": (7, 3)}
HOSTILE = "</script><img src=x onerror=alert(1)>![a](x.png)"


class Stream:
    def __init__(self, classes=("ok", "fraud"), name="cards", rows=200, daily=True, **options):
        self.classes, self.name, self.rows, self.daily = np.array(classes), name, rows, daily
        self.random = np.random.default_rng(3)
        self.registry = MemoryRegistry(self.audit())
        self.ledger = MemoryLedger(self.registry)
        settings = Settings(**{"recalibrate": "never"} | options)
        self.loop = Loop(settings, self.ledger, self.registry, open_log=None)
        self.draft = self.loop.draft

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

    def register(self, audit):
        self.loop.decide(lambda _: None)
        self.registry.register(audit)
        manual.follow_alias(self.draft)

    def run(self, windows, rows=None, labelled=True, segments=None, rule=None, **change):
        """``rule`` served the rows, if not the champion's."""
        rule = rule or self.draft.audit().rule
        for _ in range(windows):
            number = self.draft.state.last_window + 1
            proba, y = self.draw(self.rows if rows is None else rows, **change)
            y = y if labelled else [None] * len(y)
            by_segment = {
                segment: rule.count(proba[at :: len(segments)], y[at :: len(segments)])
                for at, segment in enumerate(segments or ())
            }
            window = Window(number, *map(self.edge, (number - 1, number)))
            by_rule = {rule.rule_id: rule.count(proba, y)}
            counted = WindowCounts(window, by_rule, {rule.rule_id: by_segment})
            for alarm in judge.judge(self.draft, Turn(counted, mature=True, estimates={})):
                judge.announce(self.draft, alarm, None)
        return self

    def edge(self, windows):
        if not self.daily:
            return windows * self.rows
        return (datetime(2025, 1, 1, tzinfo=UTC) + timedelta(days=windows)).isoformat()

    def recalibrate(self, **change):
        last = next(window.verdict for window in reversed(self.windows) if window.labelled)
        audit = self.audit(**change)
        details = {
            "parent": self.draft.champion.version,
            "first_window": last.onset or last.window,
            "last_window": last.window,
            "before": profile(last.table),
            "after": profile(audit.table),
        }
        version = self.registry.publish(details["parent"], audit, audit.rule.rule_id, details)
        respond.put_in_service(self.draft, version, audit, details, recalibrated=True)
        return self

    def tell(self, kind, message, **details):
        self.draft.add_event(kind, message, details)
        return self

    @property
    def history(self):
        self.loop.decide(lambda _: None)
        return self.ledger.history(self.name)

    @property
    def windows(self):
        return self.history.windows

    @property
    def events(self):
        return self.history.events

    @property
    def monitor(self):
        return self.draft.monitor(self.draft.champion)
