import re

import pytest

import conformal_monitor as cm
from tests.support import draw, draw_classes


def notices(monitor, rng, windows, **law):
    return list(filter(None, (monitor.watch(draw(rng, 300, **law)[0]) for _ in range(windows))))


def test_a_new_class_mix_is_estimated_once_without_labels(audit, rng):
    monitor = cm.Monitor(audit)
    assert notices(monitor, rng, 10) == []
    (notice,) = notices(monitor, rng, 30, share=0.55)
    assert "since window 11" in notice
    assert int(re.search(r"class 1 is now about (\d+)%", notice)[1]) == pytest.approx(55, abs=8)


def test_a_change_that_no_class_mix_could_give_is_called_unexplained(audit, rng):
    said = notices(cm.Monitor(audit), rng, 30, negative=(4, 8), positive=(6, 6))
    assert len(said) <= 2
    assert "no change of class mix explains it" in said[-1]


def test_a_class_that_becomes_common_among_many_is_named(rng):
    rule = cm.calibrate(*draw_classes(rng, 3_000, 6))
    monitor = cm.Monitor(rule.audit(*draw_classes(rng, 3_000, 6)))
    proba, y = draw_classes(rng, 3_000, 6)
    assert "class 4 is now about" in monitor.watch(proba[(y == 4) | (rng.random(3_000) < 0.3)])


def test_watching_leaves_the_verdicts_alone(audit, rng):
    watching, window = cm.Monitor(audit), draw(rng, 200)
    assert notices(watching, rng, 3, share=0.9)
    assert watching.update(*window) == cm.Monitor(audit).update(*window)


def test_notices_on_an_unchanged_stream_stay_within_their_own_bound(rng):
    noticed = 0
    for run in range(32):
        audit = cm.calibrate(*draw(rng, 400)).audit(*draw(rng, 400))
        noticed += bool(notices(cm.Monitor(audit, 0.25, run), rng, 20))
    assert noticed <= 8


def test_an_unexplained_change_long_after_an_explained_one_is_still_noticed_soon(audit, rng):
    monitor = cm.Monitor(audit)
    assert len(notices(monitor, rng, 70, share=0.55)) == 1
    (notice,) = notices(monitor, rng, 6, share=0.55, negative=(6, 12), positive=(9, 9))
    assert "since window 71, and no change of class mix" in notice
