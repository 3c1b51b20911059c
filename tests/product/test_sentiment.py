"""The example with a real pretrained model, which is loaded by name."""

import re
import runpy
import sys
from importlib.util import find_spec

import mlflow
import pytest

import conformal_monitor as cm
from tests.support import ROOT, need


def test_a_pretrained_pipeline_is_served_with_its_own_probabilities_and_repaired(
    store, monkeypatch, capsys
):
    need(find_spec("torch") and find_spec("transformers"), "torch and transformers (make neural)")
    example = runpy.run_path(str(ROOT / "examples" / "sentiment.py"))
    try:
        own = example["pipeline"]("text-classification", example["MODEL"])
    except OSError as error:
        need(False, f"{example['MODEL']} from Hugging Face ({error})")
    monkeypatch.setattr(sys, "argv", ["sentiment"])
    example["main"]()

    out = capsys.readouterr().out
    assert re.search(r"Week 1: ok.*: breach.*text · length \(median from", out, re.DOTALL)
    served = re.findall(r"  '(.+)': \[.*\], P\(POSITIVE\) = (\S+), rule (\w+)", out)
    rules = [cm.load_model(f"models:/sentiment/{version}").rule.rule_id for version in (1, 2, 2)]
    assert [rule for *_, rule in served] == rules
    texts = [text for text, *_ in served]
    expected = [
        next(entry["score"] for entry in row if entry["label"] == "POSITIVE")
        for row in own(texts, top_k=None)
    ]
    assert [float(chance) for _, chance, _ in served] == pytest.approx(expected, rel=1e-4)
    answers = mlflow.pyfunc.load_model("models:/sentiment@champion").predict(texts)
    assert answers.proba_POSITIVE.tolist() == pytest.approx(expected, rel=1e-5)
    assert (texts[0], answers.prediction[0]) == ("I hated it", "NEGATIVE")
