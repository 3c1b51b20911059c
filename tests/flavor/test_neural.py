"""Torch modules and transformers pipelines. The pretrained model is in test_sentiment."""

import base64
import io
import json
from importlib.util import find_spec
from pathlib import Path

import httpx
import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.models import infer_signature

import conformal_monitor as cm
from tests.flavor.support import FEATURES, make_rows, over_json, serving
from tests.support import need


@pytest.fixture(scope="module")
def torch():
    need(find_spec("torch") and find_spec("transformers"), "torch and transformers (make neural)")
    import torch

    torch.manual_seed(0)
    return torch


def trained(torch, network, x, y, steps=40):
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        result = network(x)
        torch.nn.functional.cross_entropy(getattr(result, "logits", result), y).backward()
        optimizer.step()
    return network


def own(torch, network, x):
    with torch.no_grad():
        return network.eval()(torch.as_tensor(x)).softmax(dim=1).numpy()


def probabilities(answers):
    return pd.DataFrame(answers).filter(like="proba_").to_numpy()


def pictures(n, seed, darker=0.0):
    """Noisy 8 x 8 pictures, whose class is the brightest of three colours."""
    rng = np.random.default_rng(seed)
    y = rng.integers(3, size=n)
    x = rng.normal(0.5, 0.2, (n, 3, 8, 8)) + 0.06 * np.eye(3)[y][:, :, None, None]
    x[:, 0] -= darker
    return x.astype(np.float32), y


@pytest.fixture(scope="module")
def vision(torch):
    class Vision(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.look, self.drop = torch.nn.Conv2d(3, 3, 3), torch.nn.Dropout(0.2)

        def forward(self, x):
            return 10 * self.drop(self.look(x - 0.5)).mean(dim=(2, 3))

    return trained(torch, Vision(), *map(torch.as_tensor, pictures(300, seed=1)))


def test_a_network_on_images_is_served_audited_diagnosed_and_repaired(
    torch, vision, store, tmp_path
):
    x, y = pictures(900, seed=0)
    with pytest.raises(cm.InputError, match="logits=True"):
        cm.register("m", vision, x, label=y)
    made = cm.register(
        "m", vision.train(), torch.as_tensor(x), label=torch.as_tensor(y), logits=True
    )
    assert not made.notices
    expected, loaded = own(torch, vision, x), mlflow.pyfunc.load_model(made.model_uri)
    flat = pd.DataFrame({"pixels": x.reshape(900, -1).tolist()})
    for request in (x, x.astype(float), torch.as_tensor(x), list(x), flat):
        np.testing.assert_allclose(probabilities(loaded.predict(request)), expected, atol=1e-6)

    later, labels = pictures(3000, seed=2, darker=0.04)
    pd.DataFrame({"image": later.tolist(), "y": labels}).to_parquet("log.parquet")
    result = cm.audit("m", "log.parquet", label="y", rows=500)
    assert "breach" in set(result.to_frame().status)
    assert "image · mean (median from" in " ".join(event.message for event in result.events)

    with serving("models:/m/2", tmp_path / "server") as (url, _):
        for form in ("inputs", "instances"):
            reply = httpx.post(url, json={form: x[:9].tolist()}, trust_env=False).json()
            np.testing.assert_allclose(probabilities(reply["predictions"]), expected[:9], atol=1e-6)


@pytest.mark.parametrize("how", ["signature", "traced", "bare", "typed_inputs"])
def test_a_logged_network_takes_arrays(how, torch, vision, store):
    x, y = pictures(600, seed=0)
    options = {
        "signature": {"serialization_format": "pickle", "signature": infer_signature(x)},
        "traced": {"input_example": x[:4]},
    }.get(how, {"serialization_format": "pickle"})
    mlflow.pytorch.save_model(vision.eval(), "base", pip_requirements=[], **options)
    made = cm.register("m", "base", x, label=y, logits=True, typed_inputs=how == "typed_inputs")
    loaded = mlflow.pyfunc.load_model(made.model_uri)
    assert (loaded.metadata.get_input_schema() is None) == (how == "bare")
    for answers in (loaded.predict(x[:5]), over_json(made.model_uri, {"inputs": x[:5].tolist()})):
        np.testing.assert_allclose(probabilities(answers), own(torch, vision, x[:5]), atol=1e-6)
    log = pd.DataFrame({"image": list(x), "y": y})
    assert cm.audit("m", log, label="y", rows=300).to_frame().rows.sum() == 600


def test_a_network_takes_a_table_or_token_ids(torch, store):
    rows = make_rows()
    x, y = torch.tensor(rows[FEATURES].to_numpy(np.float32)), torch.tensor(rows.y.to_numpy())
    linear = trained(torch, torch.nn.Linear(3, 2), x, y)
    with_softmax = torch.nn.Sequential(linear, torch.nn.Softmax(dim=1))
    loaded = cm.load_model(cm.register("m", with_softmax, rows, label="y").model_uri)
    np.testing.assert_allclose(loaded.predict_proba(rows), own(torch, linear, x), atol=1e-6)

    tokens = (x + 4).long().clamp(0, 7)
    bag = trained(torch, torch.nn.EmbeddingBag(8, 2), tokens, y)
    loaded = cm.load_model(cm.register("m", bag, tokens, label=y, logits=True).model_uri)
    np.testing.assert_allclose(loaded.predict_proba(tokens), own(torch, bag, tokens), atol=1e-6)


WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "hated", "loved", "it", "film", "the"]


def reviews(n, seed=0):
    rng = np.random.default_rng(seed)
    words = rng.choice(WORDS[5:], (n, 6))
    liking = (words == "loved").sum(axis=1) - (words == "hated").sum(axis=1)
    return [" ".join(row) for row in words], (liking + rng.normal(0, 0.7, n) < 0).astype(int)


@pytest.fixture(scope="module")
def bert(torch, tmp_path_factory):
    """The folder of a tiny model whose labels are not in alphabetical order."""
    import transformers

    folder = tmp_path_factory.mktemp("bert")
    (folder / "vocab.txt").write_text("\n".join(WORDS))
    tokenizer = transformers.BertTokenizer.from_pretrained(folder, model_max_length=16)
    size = {"hidden_size": 8, "intermediate_size": 8, "max_position_embeddings": 16}
    config = transformers.BertConfig(
        vocab_size=10,
        num_hidden_layers=1,
        num_attention_heads=1,
        id2label={0: "good", 1: "bad"},
        **size,
    )
    texts, y = reviews(300, seed=1)
    tokens = tokenizer(texts, return_tensors="pt").input_ids
    model = transformers.BertForSequenceClassification(config)
    trained(torch, model, tokens, torch.as_tensor(y)).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


def pipeline(folder, task="text-classification", **options):
    import transformers

    return transformers.pipeline(task, folder, **options)


def by_label(pipe, cases, **options):
    rows = pipe(cases, top_k=99, function_to_apply="softmax", **options)
    return pd.DataFrame([{entry["label"]: entry["score"] for entry in row} for row in rows])


@pytest.mark.parametrize("logged", [False, True], ids=["object", "logged"])
@pytest.mark.parametrize(
    "made_with",
    [{}, {"top_k": None}, {"function_to_apply": "none"}, {"max_length": 5, "truncation": True}],
    ids=["winner", "all", "logits", "cut short"],
)
def test_a_pipeline_gives_every_classs_probability(made_with, logged, bert, store):
    texts, y = reviews(160)
    rows = pd.DataFrame({"review": texts, "y": np.take(["good", "bad"], y)})
    base = pipe = pipeline(bert, **made_with)
    if logged:
        base = "base"
        mlflow.transformers.save_model(pipe, base, model_config=made_with, pip_requirements=[])
    # As the advice for a pyfunc with the outputs label and score would have it.
    told = {"score_output": "score"} if logged and not made_with else {}
    made = cm.register("m", base, rows, label="y", **told)
    assert (made.audit.rule.classes, made.notices) == (("good", "bad"), ())
    requests = [*texts[:8], "hated it " * 50]
    expected = by_label(pipe, requests, truncation=True)[["good", "bad"]]
    loaded = mlflow.pyfunc.load_model(made.model_uri)
    for request in (requests, pd.DataFrame({"other": 1, "review": requests})):
        np.testing.assert_array_equal(probabilities(loaded.predict(request)), expected)


def test_a_pipelines_labels_may_be_its_ids_or_other_names(bert, store):
    (texts, y), pipe = reviews(160), pipeline(bert)
    expected = by_label(pipe, texts[:5])[["good", "bad"]]
    names = np.take(["up", "down"], y)
    for labels, told in ((y, {"typed_inputs": True}), (names, {"classes": ["up", "down"]})):
        uri = cm.register("m", pipe, texts, label=labels, **told).model_uri
        np.testing.assert_array_equal(
            probabilities(over_json(uri, {"inputs": texts[:5]})), expected
        )
    with pytest.raises(cm.InputError, match="'good', 'bad'"):
        cm.register("m", pipe, texts, label=names)


def test_a_version_that_took_the_winners_score_for_a_probability_does_not_load(bert, store):
    texts, y = reviews(160)
    uri = cm.register("m", pipeline(bert), texts, label=y).model_uri
    file = Path(mlflow.artifacts.download_artifacts(uri)) / "serving.json"
    stored = json.loads(file.read_text())
    file.write_text(json.dumps(stored | {"scores": {"classes": [0, 1], "outputs": ["score"]}}))
    with pytest.raises(cm.InputError, match="Register the pipeline again"):
        mlflow.pyfunc.load_model(uri)


def test_pipelines_without_probabilities_of_fixed_classes_are_refused(bert, store):
    texts, y = reviews(160)
    refused = {
        "feature-extraction pipeline": pipeline(bert, "feature-extraction"),
        "each by itself": pipeline(bert, function_to_apply="sigmoid"),
        "may have several": pipeline(bert),
        "a regression": pipeline(bert),
    }
    refused["may have several"].model.config.problem_type = "multi_label_classification"
    refused["a regression"].model.config.problem_type = "regression"
    for message, pipe in refused.items():
        with pytest.raises(cm.InputError, match=message):
            cm.register("m", pipe, texts, label=y)


def test_an_image_pipeline_takes_images_in_any_form(torch, store, tmp_path):
    import transformers
    from PIL import Image

    names = ["red", "green", "blue", *"abcd"]  # more than the five that it reports by itself
    config = transformers.ResNetConfig(
        embedding_size=4, hidden_sizes=[4], depths=[1], id2label=dict(enumerate(names))
    )
    transformers.ResNetForImageClassification(config).save_pretrained(tmp_path / "net")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(tmp_path / "net")
    pipe = pipeline(str(tmp_path / "net"), "image-classification")
    pixels = (255 * pictures(140, seed=0)[0].clip(0, 1)).astype(np.uint8).transpose(0, 2, 3, 1)
    images = [Image.fromarray(each) for each in pixels]
    uri = cm.register("m", pipe, images, label=names * 20, alpha=0.4, delta=0.4).model_uri

    images[0].save("first.png")
    content = Path("first.png").read_bytes()
    expected, loaded = by_label(pipe, images[:1])[names], mlflow.pyfunc.load_model(uri)
    for request in (
        images[:1],
        pixels[:1],
        ["first.png"],
        [content],
        Image.open(io.BytesIO(content)),
    ):
        np.testing.assert_array_equal(probabilities(loaded.predict(request)), expected)
    for case in (base64.b64encode(content).decode(), pixels[0].tolist()):
        np.testing.assert_array_equal(probabilities(over_json(uri, {"inputs": [case]})), expected)
    with pytest.raises(cm.InputError, match="neither an image file here, nor base64"):
        loaded.predict(["no-such-picture.png"])
