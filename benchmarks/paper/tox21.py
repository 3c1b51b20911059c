"""Standard split conformal, SSBC and DKWM on the twelve Tox21 endpoints.

    python -m benchmarks.paper.tox21 --data tox21.csv.gz

Half of an endpoint's rows train a model. The other half is split again and again into
calibration and audit rows.
"""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from rdkit.Chem import Descriptors
from sklearn.metrics import roc_auc_score

import conformal_monitor as cm
from benchmarks.paper.chemistry import (
    boosted_probabilities,
    cached,
    fingerprints,
    parse_molecules,
    parser,
)
from conformal_monitor.core.calibration import Sample, make_requests, split_rows

# Coverage, violation rate, set size and singleton rate.
PAPER = {
    "standard": (0.917, 0.305, 1.41, 0.52),
    "ssbc": (0.951, 0.068, 1.54, 0.40),
    "dkwm": (0.986, 0.005, 1.78, 0.22),
}
# Leave-one-out and audit rates of singletons, hedges and wrong singletons, for class 0 and 1.
PAPER_JOINT = {
    "SR-MMP": [
        (0.662, 0.651),
        (0.130, 0.117),
        (0.163, 0.201),
        (0.045, 0.031),
        (0.073, 0.070),
        (0.012, 0.011),
    ],
    "NR-AR": [
        (0.163, 0.133),
        (0.026, 0.029),
        (0.796, 0.818),
        (0.015, 0.020),
        (0.086, 0.060),
        (0.002, 0.001),
    ],
}


def describe(molecules):
    descriptors = np.array([list(Descriptors.CalcMolDescriptors(m).values()) for m in molecules])
    # A few descriptors overflow float32. CatBoost takes NaN as missing.
    descriptors[~(np.abs(descriptors) < 1e30)] = np.nan
    return np.hstack([descriptors, fingerprints(molecules, 2, 2048)]).astype(np.float32)


def held_out_scores(arguments):
    """For each endpoint, the probability of "active" and the label for rows unseen in training."""
    frame, molecules = parse_molecules(pd.read_csv(arguments.data), "smiles")
    features = cache(lambda: cached(arguments.cache / "tox21.npy", lambda: describe(molecules)))

    def score(endpoint):
        labelled = frame[endpoint].notna().to_numpy()
        y = frame[endpoint][labelled].to_numpy(dtype=int)
        train, rest = split_rows(y, 0.5, seed=0)
        proba = boosted_probabilities(
            features()[labelled], y, train, arguments, learning_rate=0.1, border_count=32
        )
        return np.stack([proba[rest, 1], y[rest]])

    scores = {}
    for endpoint in frame.columns.drop(["mol_id", "smiles"]):
        path = arguments.cache / f"tox21-{endpoint}-{arguments.iterations}.npy"
        proba, y = cached(path, lambda endpoint=endpoint: score(endpoint))
        scores[endpoint] = proba, y.astype(int)
    return scores


def one_split(calibration, audit):
    """Each method's profile, also one rank more cautious, and SSBC's for a window of the audit."""
    sample = Sample.of(*calibration)

    def solved(method, window=None):
        requests = make_requests(sample.classes, 0.1, 0.1, window, method)
        return [r.solve(len(s)) for r, s in zip(requests, sample.sorted_scores, strict=True)]

    for method in PAPER:
        points = solved(method)
        variants = {"exact": points, "one higher": [replace(p, u=max(1, p.u - 1)) for p in points]}
        if method == "ssbc":
            variants["window"] = solved(method, dict(enumerate(np.bincount(audit[1]))))
        for ranks, chosen in variants.items():
            table = sample.freeze(chosen, method).audit(*audit).table
            yield {
                "ranks": ranks,
                "method": method,
                "coverage active": table.rate("coverage", 1),
                "violation active": table.rate("coverage", 1) < 0.9,
                "set size": table.rate("singleton") + 2 * table.rate("hedge"),
                "singleton": table.rate("singleton"),
                "coverage inactive": table.rate("coverage", 0),
                "violation inactive": table.rate("coverage", 0) < 0.9,
            }


def split(proba, y, seed):
    return [(proba[rows], y[rows]) for rows in split_rows(y, 0.5, seed)]


def summary(scores, splits):
    rows = [
        row
        for proba, y in scores.values()
        for seed in range(splits)
        for row in one_split(*split(proba, y, seed))
    ]
    ours = pd.DataFrame(rows).groupby(["ranks", "method"]).mean()
    paper = pd.DataFrame(PAPER, index=ours.columns[:4]).T
    return pd.concat([ours, pd.concat({"paper": paper})]).swaplevel().loc[list(PAPER)]


def joint_rates(endpoint, proba, y, splits):
    """Split 0 as the paper shows it, and the range of the audit's rate over all splits."""
    halves = [split(proba, y, seed) for seed in range(splits)]
    audits = [cm.calibrate(*calibration).audit(*audit) for calibration, audit in halves]
    pooled, m = cm.leave_one_out(*halves[0][0]), audits[0].table.n

    def described(audit, kpi):
        envelope = audit.envelope(kpi, m)
        return f"{audit.rate(kpi):.3f} [{envelope.low / m:.3f}, {envelope.high / m:.3f}]"

    rows = {}
    for (name, label), (paper_pooled, paper_audit) in zip(
        product(("singleton", "hedge", "wrong_singleton"), (0, 1)),
        PAPER_JOINT[endpoint],
        strict=True,
    ):
        kpi = cm.KPI(name, label, joint=True)
        low, high = np.quantile([audit.rate(kpi) for audit in audits], [0.025, 0.975])
        rows[kpi.key] = {
            "leave-one-out": described(pooled, kpi),
            "audit": described(audits[0], kpi),
            "95% of splits": f"{low:.3f} to {high:.3f}",
            "paper leave-one-out": paper_pooled,
            "paper audit": paper_audit,
        }
    return pd.DataFrame(rows).T


def main():
    options = parser(__doc__, "Tox21 as CSV, with twelve assay columns, mol_id and smiles.")
    options.add_argument("--splits", type=int, default=100)
    arguments = options.parse_args()
    scores = held_out_scores(arguments)
    areas = [roc_auc_score(y, proba) for proba, y in scores.values()]
    print(f"AUROC {min(areas):.2f} to {max(areas):.2f}, mean {np.mean(areas):.2f}\n")
    print(summary(scores, arguments.splits).to_string(float_format="%.3f", na_rep=""))
    for endpoint in PAPER_JOINT:
        table = joint_rates(endpoint, *scores[endpoint], arguments.splits)
        print(f"\n{endpoint}, as shares of all rows\n{table.to_string()}")


if __name__ == "__main__":
    main()
