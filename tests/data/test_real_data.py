"""Public files as they are published, through the command, with a model trained on them."""

import json

import mlflow.sklearn
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import conformal_monitor as cm


def train(rows, numbers, words, label):
    columns = make_column_transformer(
        (StandardScaler(), numbers), (OneHotEncoder(handle_unknown="ignore"), words)
    )
    model = make_pipeline(columns, LogisticRegression()).fit(rows[numbers + words], rows[label])
    mlflow.sklearn.save_model(model, "model", pip_requirements=["scikit-learn"])


def audited(cli, *arguments):
    done = cli("audit", "m", *arguments, "--recalibrate", "never", "--json")
    assert done.code == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()]


def coverage(rows, label):
    sets = cm.load_model("models:/m@champion").predict(rows)["prediction_set"]
    covered = pd.Series([y in found for y, found in zip(rows[label], sets, strict=True)])
    return covered.groupby(rows[label].astype(str).to_numpy()).mean().to_dict()


def test_bank_marketing_with_semicolons_and_words(real_data, store, cli):
    path = real_data / "bank-additional-full.csv.gz"
    rows = pd.read_csv(path, sep=";")
    train(rows[::10], ["age", "campaign", "emp.var.rate"], ["job", "contact", "poutcome"], "y")
    rows[1:12_000:2].to_csv("early.csv", sep=";", index=False)
    registered = cli(
        "register", "m", "--data", "early.csv", "--label", "y", "--base-model", "model"
    )
    assert registered.code == 0, registered.err

    windows = audited(cli, "--data", path, "--label", "y", "--rows", 4_000)

    assert [window["rows"] for window in windows] == [4_000] * 10
    assert windows[-1]["coverage"] == coverage(rows[36_000:40_000], "y")
    assert windows[-1]["status"] == "breach"


def test_occupancy_with_gaps_and_empty_offices(real_data, store, cli):
    path = real_data / "occupancy.csv.gz"
    rows = pd.read_csv(path, parse_dates=["date"])
    parts = list(rows["part"].unique())
    train(rows[rows["part"] == parts[1]], ["Temperature", "Light", "CO2"], [], "Occupancy")
    data = ["--data", path, "--label", "Occupancy", "--time", "date"]
    registered = cli("register", "m", *data, "--base-model", "model", "--where", f"part={parts[0]}")
    assert registered.code == 0, registered.err

    windows = audited(cli, *data, "--every", "6h", "--since", "2015-02-05")

    spans = [span for _, span in rows[rows["date"] >= "2015-02-05"].resample("6h", on="date")][:-1]
    assert [window["rows"] for window in windows] == [len(span) for span in spans]
    for window, span in zip(windows, spans, strict=True):
        assert (window["status"] == "no_data") == span.empty
        assert (window["coverage"]["1"] is None) == (not span["Occupancy"].any())
    assert sum(span.empty for span in spans) == 4
    assert windows[1]["coverage"] == coverage(spans[1], "Occupancy")
