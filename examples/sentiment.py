"""The whole loop on a pretrained transformer: register, serve, drift, breach, repair.

DistilBERT, fine-tuned on SST-2, is registered on plain reviews and served over REST. Then the
reviewers turn hesitant. The audit finds the breach, says how the texts changed and promotes new
thresholds, which the running server takes up. Results go to the MLflow store in use.

    pip install torch transformers
    python examples/sentiment.py

The model (270 MB) comes from Hugging Face. The reviews are made up here from stock phrases.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from transformers import pipeline

import conformal_monitor as cm

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
WINDOW = 100
THINGS = ["film", "plot", "cast", "score", "ending", "script", "pacing", "dialogue", "sequel"]
DEGREES = ["", "quite ", "really ", "rather ", "simply ", "mostly "]
WORDS = {
    "POSITIVE": ["good", "lovely", "gripping", "fine", "clever", "moving", "fun", "solid", "fresh"],
    "NEGATIVE": ["bad", "dull", "weak", "tired", "clumsy", "flat", "silly", "slow", "thin"],
}
PLAIN = ["The {thing} is {word}.", "I found the {thing} {word}.", "Honestly, a {word} {thing}."]
HESITANT = [
    "I went with my sister on Tuesday, and I suppose the {thing} was {word}.",
    "For what it is worth, some would call the {thing} {word}.",
    "After two hours in the cinema, I guess the {thing} is {word}.",
]
WRONG_LABELS = 0.01


def reviews(count: int, forms: list[str], random: np.random.Generator) -> pd.DataFrame:
    rows = []
    for _ in range(count):
        label, other = random.permutation(list(WORDS)).tolist()
        text = random.choice(forms).format(
            thing=random.choice(THINGS),
            word=random.choice(DEGREES) + random.choice(WORDS[label]),
        )
        rows.append({"text": text, "sentiment": other if random.random() < WRONG_LABELS else label})
    return pd.DataFrame(rows)


@contextmanager
def server(uri: str, folder: Path) -> Iterator[httpx.Client]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "models", "serve", "-m", uri, "-p", str(port)]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    output = folder / "server.txt"
    with output.open("w") as sink:
        process = subprocess.Popen(
            [*command, "--env-manager", "local"],
            env=os.environ | {"PATH": path},
            stdout=sink,
            stderr=sink,
            start_new_session=True,
        )
    try:
        while "startup complete" not in output.read_text():
            if process.poll() is not None:
                sys.exit(output.read_text())
            time.sleep(0.5)
        address = f"http://127.0.0.1:{port}"
        retrying = httpx.HTTPTransport(retries=5)
        with httpx.Client(base_url=address, timeout=300, transport=retrying) as client:
            yield client
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def ask(client: httpx.Client, texts: list[str]) -> pd.DataFrame:
    reply = client.post("/invocations", json={"inputs": texts}).raise_for_status()
    return pd.DataFrame(reply.json()["predictions"])


def show(client: httpx.Client, text: str) -> None:
    answer = ask(client, [text]).iloc[0]
    chance = f"P(POSITIVE) = {answer.proba_POSITIVE:.6g}"
    print(f"  {text!r}: {answer.prediction_set}, {chance}, rule {answer.rule_id}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--name", default="sentiment", help="a new name for the registered model")
    name, random = parser.parse_args().name, np.random.default_rng(0)

    classifier = pipeline("text-classification", MODEL)
    first = cm.register(
        name, classifier, reviews(300, PLAIN, random), label="sentiment", follow="1s"
    )
    print(first)

    with (
        tempfile.TemporaryDirectory() as scratch,
        server(f"models:/{name}@champion", Path(scratch)) as client,
    ):
        print("\nServed:")
        show(client, "I hated it")
        log = pd.DataFrame()
        for week, forms in enumerate([PLAIN] + [HESITANT] * 8, start=1):
            rows = reviews(WINDOW, forms, random)
            served = rows.join(ask(client, rows.text.tolist()).filter(regex="^proba_|^rule_id"))
            log = pd.concat([log, served], ignore_index=True)
            result = cm.audit(name, log, label="sentiment", rows=WINDOW)
            print(f"\nWeek {week}: {result.windows[-1].verdict.status}")
            for event in result.events:
                if event.kind in ("breach", "promoted"):
                    print(f"  {event.message}")
            if any(event.kind == "promoted" for event in result.events):
                break
        else:
            sys.exit("No new thresholds were promoted.")

        deadline = time.monotonic() + 60
        while ask(client, ["Still there?"]).rule_id[0] == first.audit.rule.rule_id:
            if time.monotonic() > deadline:
                sys.exit("The server did not take up the new thresholds.")
            time.sleep(0.5)
        print("\nThe same server, with no restart:")
        show(client, "I hated it")
        show(client, "For what it is worth, some would call the plot clever.")


if __name__ == "__main__":
    main()
