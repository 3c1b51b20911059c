"""What the two chemical reproductions share. They need ``pip install rdkit catboost``."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from catboost import CatBoostClassifier
from rdkit import Chem, RDLogger
from rdkit.Chem import rdFingerprintGenerator

RDLogger.DisableLog("rdApp.*")


def parser(description, data_help):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", type=Path, required=True, help=data_help)
    arguments.add_argument("--iterations", type=int, default=1000, help="Boosting iterations.")
    arguments.add_argument("--threads", type=int, default=1)
    arguments.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir()) / "conformal-monitor-paper",
        help="Where features and scores are kept. Empty it after changing --data.",
    )
    return arguments


def cached(path, compute):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".partial.npy")
        np.save(unfinished, compute())
        unfinished.rename(path)
    return np.load(path)


def parse_molecules(frame, column):
    """The rows whose SMILES can be read, and their molecules."""
    molecules = [Chem.MolFromSmiles(smiles) for smiles in frame[column]]
    readable = [molecule is not None for molecule in molecules]
    return frame[readable].reset_index(drop=True), [m for m in molecules if m is not None]


def fingerprints(molecules, radius, bits):
    generator = rdFingerprintGenerator.GetMorganGenerator(radius=radius, fpSize=bits)
    return np.array([generator.GetFingerprintAsNumPy(molecule) for molecule in molecules])


def boosted_probabilities(features, y, train, arguments, **parameters):
    """Every row's class probabilities, from CatBoost of depth 6 fitted on the rows ``train``."""
    model = CatBoostClassifier(
        iterations=arguments.iterations,
        depth=6,
        thread_count=arguments.threads,
        verbose=False,
        allow_writing_files=False,
        **parameters,
    )
    return model.fit(features[train], y[train]).predict_proba(features, thread_count=1)
