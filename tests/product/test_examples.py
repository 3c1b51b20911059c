"""Every public name is in the reference, with an example that runs."""

import doctest
import re

import numpy as np
import pandas as pd
import pytest

import conformal_monitor as cm
from tests.support import ROOT

NAMES = [name for name in cm.__all__ if name != "__version__"]


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, store):
    given = {"cm": cm, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(getattr(cm, name).__doc__, given, name, None, 0)
    assert example.examples, f"Give the docstring of {name} an Examples section."
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(verbose=False, optionflags=flags).run(example).failed


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    assert sorted(re.findall(r"^::: conformal_monitor\.(\w+)$", page, re.M)) == sorted(NAMES)
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.M)) == sorted(NAMES)
