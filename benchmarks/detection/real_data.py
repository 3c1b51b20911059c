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
_WITH_LIGHT = ["Temperature", "Humidity", "Light", "CO2", "HumidityRatio"]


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
    for light, columns in (("with", _WITH_LIGHT), ("without", _CLIMATE)):
        for name, model in (("boosted trees", _trees()), ("logistic", _logistic())):
            scores = _scored(model, office[columns], office.Occupancy == 1)
            yield RealStream(f"Occupancy {light} light, {name}", *scores, 2_880, 240)
    hotel = pd.read_csv(folder / "hotel_scored.csv.gz")
    codes, classes = pd.factorize(hotel.y, sort=True)
    proba = hotel[[f"proba_{label}" for label in classes]].to_numpy()
    yield RealStream("Hotel, boosted trees", proba, codes, 8_000, 1_000)


def _trees():
    return HistGradientBoostingClassifier(random_state=0)


def _logistic():
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1_000))


def _scored(model, features, y):
    cut = round(len(y) * _TRAINING_SHARE)
    model.fit(features[:cut], y[:cut])
    return model.predict_proba(features[cut:])[:, 1], y[cut:].to_numpy(dtype=int)
