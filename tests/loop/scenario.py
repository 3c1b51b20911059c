"""A model whose ledger and registry are in memory, and whose log is a frame that grows."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd

import conformal_monitor as cm
from conformal_monitor.data.log import open_log
from conformal_monitor.loop import manual
from conformal_monitor.loop.memory import MemoryLedger, MemoryRegistry
from conformal_monitor.loop.run import Loop
from conformal_monitor.settings.combined import make_settings
from tests.support import draw

ROWS = 400
HARMFUL = {"positive": (3, 4)}
HARMLESS = {"negative": (2, 12), "positive": (7, 3)}
OPTIONS = {"label": "y", "probability": "p", "rows": ROWS}


class Alerts(list):
    """An outbox that keeps the events that people would be alerted to."""

    def queue(self, state, event, about):
        self.append(event)


class Model:
    """Each call is a run of its own, which starts from the stored state."""

    def __init__(self, audit=None, seed=1, **options):
        self.rng, self.options = np.random.default_rng(seed), OPTIONS | options
        self.registry = MemoryRegistry(audit or self.calibrated())
        self.ledger = MemoryLedger(self.registry)
        self.log, self.alerts = None, Alerts()

    def rows(self, n, **world):
        return pd.DataFrame(dict(zip("py", draw(self.rng, n, **world), strict=True)))

    def calibrated(self, **world):
        rule = cm.calibrate(*draw(self.rng, 1_000, **world))
        return rule.audit(*draw(self.rng, 1_000, **world))

    def register(self, **world):
        self.registry.register(self.calibrated(**world))

    def append(self, rows):
        self.log = pd.concat([self.log, rows], ignore_index=True)
        return self

    def live(self, windows, **world):
        return self.append(self.rows(windows * ROWS, **world))

    def run(self, work, **options):
        settings = make_settings(**self.options | options)
        with ExitStack() as stack:

            def log():
                classes, position = loop.draft.audit().rule.classes, loop.draft.state.position
                return stack.enter_context(open_log(settings, classes, self.log, position=position))

            loop = Loop(settings, self.ledger, self.registry, log, self.alerts)
            return work(loop)

    def audit(self, **options):
        """The version and status of each new window."""
        before = len(self.history.windows)
        self.run(Loop.audit, **options)
        return [(w.version, str(w.verdict.status)) for w in self.history.windows[before:]]

    def recalibrate(self, force=False, **options):
        return self.run(lambda loop: loop.recalibrate(force), **options)

    def decide(self, verb, **given):
        self.run(lambda loop: loop.decide(partial(getattr(manual, verb), **given)))

    def events(self, *kinds):
        return [event for event in self.history.events if event.kind in kinds]

    def rule(self, version=None):
        return self.registry.audit(version or self.aliases["champion"]).rule

    @property
    def history(self):
        return self.ledger.history("churn")

    @property
    def standing(self):
        return self.history.standing.status, self.history.standing.step

    @property
    def aliases(self):
        return self.registry.aliases

    @property
    def versions(self):
        return list(self.registry.versions)
