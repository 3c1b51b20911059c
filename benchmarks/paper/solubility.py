"""Planning for lipophilic molecules in AqSolDB: the front, and the costs that justify it.

python -m benchmarks.paper.solubility --data aqsoldb.csv.gz
"""

import numpy as np
import pandas as pd
from rdkit import Chem
from rdkit.Chem.Scaffolds import MurckoScaffold
from sklearn.metrics import roc_auc_score

import conformal_monitor as cm
from benchmarks.paper.chemistry import (
    boosted_probabilities,
    cached,
    fingerprints,
    parse_molecules,
    parser,
)
from conformal_monitor.core.calibration import split_rows

GRID = (0.05, 0.075, 0.1, 0.125, 0.15)
OUTCOMES = {
    "loss": cm.KPI.from_cells("loss", [("10", 1)]),
    "waste": cm.KPI.from_cells("waste", [("01", 0)]),
    "deferral": cm.KPI("deferral"),
    "right soluble": cm.KPI.from_cells("right soluble", [("01", 1)]),
    "right insoluble": cm.KPI.from_cells("right insoluble", [("10", 0)]),
}
# Alpha and delta for (insoluble, soluble), and the outcomes per 1,000.
PAPER = {
    "loss-minimising": ((0.125, 0.05), (0.15, 0.075), (3, 70, 785, 7, 135)),
    "decisive": ((0.15, 0.15), (0.15, 0.1), (12, 13, 514, 88, 282)),
}


def scaffold_training_rows(molecules, share=0.7, seed=42):
    """Whole scaffold groups, in random order, until they hold ``share`` of the molecules."""
    scaffolds = [Chem.MolToSmiles(MurckoScaffold.GetScaffoldForMol(m)) for m in molecules]
    group, names = pd.factorize(np.array(scaffolds))
    order = np.random.default_rng(seed).permutation(len(names))
    taken = np.searchsorted(np.bincount(group)[order].cumsum(), share * len(group)) + 1
    return np.isin(group, order[:taken])


def scenario(arguments):
    """For molecules unseen in training: P(soluble), the three-class label, and MolLogP."""
    frame, molecules = parse_molecules(pd.read_csv(arguments.data), "SMILES")
    regime = np.digitize(frame["Solubility"], [-4, -2])
    train = scaffold_training_rows(molecules)
    tiers = [fingerprints(molecules, *tier) for tier in ((4, 512), (3, 1024), (2, 2048))]
    proba = boosted_probabilities(
        np.hstack(tiers),
        regime,
        train,
        arguments,
        # Fewer iterations take longer steps, and so go as far as 1,000 steps of 0.05.
        learning_rate=50 / arguments.iterations,
        loss_function="MultiClass",
        random_seed=42,
    )
    return np.stack([1 - proba[:, 0], regime, frame["MolLogP"]])[:, ~train]


def lipophilic_rows(arguments):
    """The calibration half's lipophilic molecules. Class 1 is soluble or moderately so."""
    path = arguments.cache / f"solubility-{arguments.iterations}.npy"
    proba, regime, log_p = cached(path, lambda: scenario(arguments))
    calibration, _ = split_rows(regime.astype(int), 0.5, seed=42)
    rows = calibration[log_p[calibration] > 3.5]
    return proba[rows], (regime[rows] > 0).astype(int)


def per_thousand(audit):
    ranges = {name: audit.envelope(kpi, 1000) for name, kpi in OUTCOMES.items()}
    return [
        f"{1000 * audit.rate(OUTCOMES[name]):.0f} [{envelope.low}, {envelope.high}]"
        for name, envelope in ranges.items()
    ]


def main():
    arguments = parser(__doc__, "AqSolDB as CSV, with SMILES, Solubility and MolLogP.").parse_args()
    proba, y = lipophilic_rows(arguments)
    print(f"{len(y)} lipophilic molecules, {y.sum()} soluble (the paper: 319 and 53)")
    print(f"AUROC {roc_auc_score(y, proba):.2f}\n")
    columns = {}
    for name, (alpha, delta, published) in PAPER.items():
        wish = {"alpha": dict(enumerate(alpha)), "delta": dict(enumerate(delta))}
        try:
            columns[name] = per_thousand(cm.leave_one_out(proba, y, **wish))
        except cm.InfeasibleError as error:
            print(f"The paper's {name} setting is infeasible here. {error}\n")
        columns[f"paper {name}"] = published
    swept = cm.sweep(proba, y, GRID, GRID)
    front = swept.front(
        [OUTCOMES["loss"], OUTCOMES["deferral"]],
        [OUTCOMES["right soluble"], OUTCOMES["right insoluble"]],
    )
    columns["least loss on the front"] = per_thousand(front[0].audit)
    print(f"Per 1,000 molecules\n{pd.DataFrame(columns, index=list(OUTCOMES)).to_string()}\n")
    print(f"{len(GRID) ** 4} requests, {len(swept)} settings, {len(front)} on the front")
    frame = front.to_frame(OUTCOMES.values())
    frame = frame.drop(columns=frame.filter(regex="^(u|merged|threshold):").columns)
    polygons = [cm.cost_polygon(setting.table) for setting in front]
    frame["cost ratios (false negative, deferral)"] = [extent(polygon) for polygon in polygons]
    print(frame.to_string(float_format="%.3f"))
    print(f"\nCommitting on singletons is optimal at no costs for {sum(p.empty for p in polygons)}")


def extent(polygon):
    if polygon.empty:
        return "none"
    corners = polygon.vertices(within=(1000, 1000))
    return ", ".join(f"{axis.min():.2g} to {axis.max():.3g}" for axis in corners.T)


if __name__ == "__main__":
    main()
