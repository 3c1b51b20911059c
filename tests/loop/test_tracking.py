"""``recalibrate = "track"``."""

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from sklearn.linear_model import LogisticRegression

import conformal_monitor as cm
from conformal_monitor.core.calibration import Sample
from conformal_monitor.core.windows import Window, WindowCounts
from conformal_monitor.loop.memory import MemoryLedger, MemoryRegistry
from conformal_monitor.loop.run import Loop
from conformal_monitor.settings.combined import Settings
from conformal_monitor.tracking.registry.versions import fetched
from tests.loop.scenario import ROWS, Model
from tests.support import draw, draw_classes


class Adversary:
    """Sees the rule in service, and then chooses the cases. Audits trail it by ``lag`` windows."""

    def __init__(self, rng, classes, lag, largest):
        self.rng, self.classes, self.lag, self.largest = rng, classes, lag, largest
        self.served, self.audited, self.lure = [], 0, 0

    def serve(self, rule):
        size = self.rng.integers(1, self.largest + 1)
        codes = self.rng.choice(self.classes, size, p=self.rng.dirichlet([0.3] * self.classes))
        limits = np.array(list(rule.thresholds.values()))[codes]
        # Easy cases draw the thresholds in. Then every case lands just beyond them.
        self.lure = self.lure - 1 if self.lure else self.rng.choice([0, 0, 0, 4])
        beyond = np.minimum(limits + 1e-3 + self.rng.random(size) / 100, 0.9999)
        own = 1 - (self.rng.random(size) / 20 + 1e-4 if self.lure else beyond)
        values = np.repeat(((1 - own) / (self.classes - 1))[:, None], self.classes, axis=1)
        values[np.arange(size), codes] = own
        self.served.append((rule, values, codes))
        return np.bincount(codes, minlength=self.classes), np.bincount(
            codes, ~rule.binning.membership(values)[np.arange(size), codes], self.classes
        )

    def closed_windows(self):
        first, self.audited = self.audited + 1, max(len(self.served) - self.lag, 0)
        return [Window(number, number - 1, number) for number in range(first, self.audited + 1)]

    def ended_windows(self):
        return []

    def count(self, windows, default, rules):
        served = [self.served[window.number - 1] for window in windows]
        return [
            WindowCounts(window, {rule.rule_id: rule.binning.count(values, codes)})
            for window, (rule, values, codes) in zip(windows, served, strict=True)
        ]

    def sample(self, first, last, *_):
        _, values, codes = zip(*self.served[first - 1 : last], strict=True)
        return Sample.of(np.concatenate(values), np.concatenate(codes), range(self.classes))

    def position_after(self, window):
        return {}

    def changed(self, audited, full):
        return []


@pytest.mark.parametrize("seed", range(6))
def test_no_stream_makes_a_class_owe_more_than_the_bound(seed):
    rng = np.random.default_rng(seed)
    classes, lag, largest = (2, 3, 5)[seed % 3], (0, 3)[seed % 2], rng.choice([30, 200])
    alpha = rng.choice([0.05, 0.1, 0.3])
    rule = cm.calibrate(*draw_classes(rng, 2_000, classes), alpha=alpha)
    registry = MemoryRegistry(rule.audit(*draw_classes(rng, 2_000, classes)))
    ledger, log = MemoryLedger(registry), Adversary(rng, classes, lag, largest)
    owed, most = np.zeros(classes), 0
    for _ in range(80):
        cases, misses = log.serve(registry.audit(registry.alias("champion")).rule)
        owed += misses - alpha * cases
        most = max(most, owed.max())
        Loop(Settings(recalibrate="track"), ledger, registry, lambda: log).audit()
    allowance, in_flight = max(50, 3 * alpha * largest), (lag + 1) * largest
    assert 25 < most <= allowance + (1 - alpha) * in_flight


def wandering(model, windows):
    for at in range(windows):
        model.live(1, positive=(4 + 0.8 * np.sin(at / 3), 3))
    return model


def test_it_follows_a_moving_stream_and_tells_nobody_of_each_move():
    model = wandering(Model(recalibrate="track"), 40)
    assert {status for _, status in model.audit()} == {"ok"}
    tables = [window.verdict.table for window in model.history.windows]
    assert sum(tables[1:], tables[0]).rate("coverage", 1) > 0.89
    assert len(model.versions) > 10
    assert (model.alerts, model.standing) == ([], ("ok", "nothing"))
    assert "in the long run" in model.rule().promise()[0]


def test_it_leaves_no_set_empty_where_a_singleton_costs_nothing():
    easy = {"negative": (1, 9), "positive": (9, 1)}
    model = Model(recalibrate="track")
    model.register(**easy)
    model.live(12, **easy).audit()
    first, *_, last = (window.verdict.table.rate("deferral") for window in model.history.windows)
    assert (first > 0.05, last, len(model.versions) <= 4) == (True, 0, True)


def test_the_price_is_announced_once():
    model = Model(recalibrate="track")
    model.live(3).live(25, positive=(2.4, 4)).audit()
    (alert,) = model.alerts
    assert (alert.kind, model.standing) == ("retrain", ("ok", "retrain"))
    assert "wrong singletons" in alert.message


@pytest.mark.slow
def test_servers_that_do_not_follow_are_named_and_end_in_a_breach_that_passes():
    model = Model(recalibrate="track")
    for _ in range(10):
        rows = model.rows(ROWS, positive=(2.5, 4))
        model.append(rows.assign(rule_id=model.rule(1).rule_id)).audit()
    kinds = [alert.kind for alert in model.alerts]
    assert (kinds.count("stale_rule"), kinds.count("breach")) == (1, 1)
    assert "cannot keep up" in model.events("breach")[0].message
    assert model.standing == ("breach", "retrain")
    for _ in range(45):
        rows = model.rows(ROWS, positive=(2.5, 4))
        model.append(rows.assign(rule_id=model.rule().rule_id)).audit()
    assert model.standing[0] == "ok"
    assert len(model.events("breach")) == 1


def test_every_rule_is_a_version_without_a_copy_of_the_model_and_can_be_rolled_back(store):
    rng = np.random.default_rng(0)

    def rows(n, **world):
        return pd.DataFrame(dict(zip("xy", draw(rng, n, **world), strict=True)))

    trained = rows(500)
    cm.register("m", LogisticRegression().fit(trained[["x"]], trained.y), rows(2_000), label="y")
    log = pd.concat([rows(500, positive=(4 - at / 4, 3)) for at in range(5)])
    result = cm.audit("m", log, label="y", rows=500, recalibrate="track")
    assert result.status == "ok"
    used = {w.version: w.verdict.audit.rule.rule_id for w in result.windows}
    assert len(used) >= 3
    for version, rule_id in used.items():
        assert cm.load_model(f"models:/m/{version}").predict(log[["x"]][:1]).rule_id[0] == rule_id
        with fetched(MlflowClient(), "m", version) as folder:
            assert (folder / "base_model").exists() == (version == 1)
    assert cm.rollback("m", to=2).version == 2
    assert cm.load_model("models:/m@champion").rule.rule_id == used[2]
