"""What ``register --best`` delivers: least deferral with wrong singletons within a budget.

    python -m benchmarks.choice

The two-Beta model gives each chosen rule's true rates. For contrast, "naive" picks the best of a
sweep and calibrates on the very same rows.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import conformal_monitor as cm
from benchmarks.paper.envelopes import NEGATIVE, draw, true_rates
from conformal_monitor.core.calibration import Sample
from conformal_monitor.data.rows import Rows
from conformal_monitor.jobs.register_calibration import calibrate_and_audit
from conformal_monitor.jobs.register_checks import Labelled
from conformal_monitor.settings.combined import make_settings

SHARE, POSITIVE, BUDGET = 0.3, (4, 3), 0.05


def truth(rule):
    rates, (first, second) = true_rates(rule, SHARE, POSITIVE), rule.by_class
    misses = (
        stats.beta.sf(first.threshold, *NEGATIVE),
        stats.beta.cdf(1 - second.threshold, *POSITIVE),
    )
    return {
        "promise broken": np.mean([misses[0] > first.alpha, misses[1] > second.alpha]),
        "within budget": rates["wrong_singleton"] <= BUDGET,
        "wrong_singleton": rates["wrong_singleton"],
        "deferral": 1 - rates["singleton"],
    }


def one_run(rng, rows):
    proba, y = draw(rng, rows, SHARE, POSITIVE)
    sample, limits = Sample.of(proba, y), {"wrong_singleton": BUDGET}
    labelled = Labelled(sample, Rows(sample.classes, sample.values, y), None)
    made = calibrate_and_audit(labelled, None, make_settings(best="deferral", budgets=limits))
    outcome, certified = truth(made.audit.rule), made.certificate.certified
    wrongly = certified and not outcome["within budget"]
    yield {"rows": rows, "way": "register", **outcome, "certified": certified, "wrongly": wrongly}
    naive = cm.sweep(proba, y).best("deferral", at_most=limits)
    yield {"rows": rows, "way": "naive", **truth(naive.audit.rule)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    rng, runs = np.random.default_rng(0), range(parser.parse_args().runs)
    results = [row for rows in (3_000, 15_000) for _ in runs for row in one_run(rng, rows)]
    means = (
        pd.DataFrame(results).set_index(["rows", "way"]).astype(float).groupby(level=[0, 1]).mean()
    )
    print(means.to_string(float_format="%.3f", na_rep=""))


if __name__ == "__main__":
    main()
