"""Helpers shared by the tests."""

import os
import socket
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version

ROOT = Path(__file__).parent.parent


def need(present, what):
    """Skip without something that the test needs, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def is_older(package, release):
    return Version(version(package)) < Version(release)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def draw(rng, n, share=0.3, negative=(2, 7), positive=(4, 3)):
    """The probability of class 1, and the label, for rows of a two-Beta model."""
    y = (rng.random(n) < share).astype(int)
    return np.where(y == 1, rng.beta(*positive, n), rng.beta(*negative, n)), y


def draw_classes(rng, n, n_classes, signal=3.0):
    """Softmax probabilities and labels for many classes."""
    y = rng.integers(n_classes, size=n)
    odds = np.exp(rng.normal(size=(n, n_classes)) + signal * np.eye(n_classes)[y])
    return odds / odds.sum(axis=1, keepdims=True), y
