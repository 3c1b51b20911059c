"""The public time-ordered data sets, scored by a model that saw only their first rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

_TRAINING_SHARE = 0.2
_CLIMATE = ["Temperature", "Humidity", "CO2", "HumidityRatio"]


@dataclass(frozen=True)
class RealStream:
    name: str
    p: np.ndarray
    y: np.ndarray
    reference: int
    window: int


def real_streams(folder):
    scored = pd.read_csv(folder / "elec2_scored.csv.gz")
    yield RealStream("Electricity, boosted trees", scored.p1.values, scored.y.values, 2_016, 336)
    power = pd.read_csv(folder / "elec2.csv.gz")
    features = power.drop(columns=["class", "date"])
    yield RealStream(
        "Electricity, logistic", *_scored(_logistic(), features, power["class"] == "UP"), 2_016, 336
    )
    bank = pd.read_csv(folder / "bank-additional-full.csv.gz", sep=";")
    features = pd.get_dummies(bank.drop(columns=["y", "duration"]))
    for name, model in (("boosted trees", _trees()), ("logistic", _logistic())):
        yield RealStream(f"Bank, {name}", *_scored(model, features, bank.y == "yes"), 4_000, 500)
    office = pd.read_csv(folder / "occupancy.csv.gz")
    for name, columns in (("with light", [*_CLIMATE, "Light"]), ("without light", _CLIMATE)):
        scores = _scored(_logistic(), office[columns], office.Occupancy == 1)
        yield RealStream(f"Occupancy, {name}", *scores, 2_880, 240)


def _trees():
    return HistGradientBoostingClassifier(random_state=0)


def _logistic():
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1_000))


def _scored(model, features, y):
    cut = round(len(y) * _TRAINING_SHARE)
    model.fit(features[:cut], y[:cut])
    return model.predict_proba(features[cut:])[:, 1], y[cut:].to_numpy(dtype=int)
