import numpy as np

import conformal_monitor as cm
from conformal_monitor.core.profile import profile, profile_change
from tests.support import draw


def test_a_new_coverage_below_the_promise_comes_with_its_uncertainty():
    rng = np.random.default_rng(0)
    rule = cm.calibrate(*draw(rng, 2_000))
    before = profile(rule.audit(*draw(rng, 2_000, positive=(2, 4))).table)

    def told(misses):
        p = np.r_[np.zeros(50), np.full(misses, 0.01), np.full(50 - misses, 0.99)]
        audit = rule.audit(p, np.repeat([0, 1], 50))
        return profile_change(before, profile(audit.table), audit)

    assert "promise" not in told(5)
    assert told(6).endswith("on 50 cases (95% interval 75.7% to 95.5%); the promise is 90.0%.")
