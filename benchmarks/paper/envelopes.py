"""Leave-one-out envelopes against two-sample envelopes, on the paper's synthetic model.

    python -m benchmarks.paper.envelopes

The paper shows one draw as a figure. This repeats the draw, and also works out how often each
envelope holds the next window, from the rule's true rates.
"""

import argparse
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

import conformal_monitor as cm

ROWS = 500
NEGATIVE = (2, 7)


def draw(rng, rows, share, positive):
    y = (rng.random(rows) < share).astype(int)
    return np.where(y == 1, rng.beta(*positive, rows), rng.beta(*NEGATIVE, rows)), y


def true_rates(rule, share, positive):
    """The rule's singleton and wrong-singleton rates, from the two Beta laws."""
    low, high = sorted([rule.thresholds[0], 1 - rule.thresholds[1]])
    mix = np.array([1 - share, share])
    below, above = (
        mix * tail(cut, *np.transpose([NEGATIVE, positive]))
        for tail, cut in ((stats.beta.cdf, low), (stats.beta.sf, high))
    )
    return {"singleton": below.sum() + above.sum(), "wrong_singleton": below[1] + above[0]}


def one_draw(rng, share, positive, window):
    pooled = cm.leave_one_out(*draw(rng, ROWS, share, positive))
    audits = {
        "two-sample": pooled.rule.audit(*draw(rng, ROWS, share, positive)),
        "leave-one-out": pooled,
        "inflation 2": replace(pooled, inflation=2.0),
        "suggested": replace(pooled, inflation=pooled.suggested_inflation),
        "refit ratio": replace(
            pooled, inflation=max(1, pooled.variance_ratio("singleton", refit=True))
        ),
    }
    for kpi, truth in true_rates(pooled.rule, share, positive).items():
        envelopes = {name: audit.envelope(kpi, window) for name, audit in audits.items()}
        envelopes["Hoeffding"] = pooled.hoeffding(kpi, window)
        for name, envelope in envelopes.items():
            audit = audits.get(name, pooled)
            below, within = stats.binom.cdf([envelope.low - 1, envelope.high], window, truth)
            yield {
                "model": f"share {share}, Beta{positive}",
                "kpi": kpi,
                "envelope": name,
                "rate": audit.rate(kpi),
                "width": (envelope.high - envelope.low) / window,
                "holds": within - below,
                "inflation": audit.inflation,
            }


def comparison(draws, window, seed=0):
    rng = np.random.default_rng(seed)
    models = product((0.1, 0.5), ((4, 3), (9, 3)), range(draws))
    rows = [row for share, beta, _ in models for row in one_draw(rng, share, beta, window)]
    grouped = pd.DataFrame(rows).groupby(["model", "kpi", "envelope"], sort=False)
    return grouped.agg({"rate": "mean", "width": "mean", "holds": "mean", "inflation": "median"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--window", type=int, default=ROWS)
    arguments = parser.parse_args()
    print(comparison(arguments.draws, arguments.window).to_string(float_format="%.3f"))
