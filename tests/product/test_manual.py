"""The README and the manual say what the product does."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

from conformal_monitor.tracking.ledger.reader import read_history
from tests.support import ROOT, draw

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def test_the_demo_tells_its_story_as_the_readme_shows(store, cli, tmp_path):
    shown = cli("demo")
    assert shown.code == 0, shown.err
    assert "simulated" in shown.out
    assert "class mix has changed" in shown.err
    for line in blocks(README, "text")[0].splitlines():
        assert line == "..." or line in shown.out.splitlines()
    story = [(w.version, str(w.verdict.status)) for w in read_history("demo").windows]
    assert story[:10] == [(1, "ok")] * 10
    assert list(dict.fromkeys(story)) == [(1, "ok"), (1, "breach"), (2, "ok")]
    assert (tmp_path / re.search(r"open (\S+)", shown.out)[1]).is_file()


def test_the_readme_s_python_runs(store):
    rows = pd.DataFrame(dict(zip("xy", draw(np.random.default_rng(0), 3_000), strict=True)))
    given = {
        "classifier": LogisticRegression().fit(rows[["x"]][:500], rows.y[:500]),
        "reference": rows[500:2_000],
        "log": rows[2_000:].assign(time=pd.date_range("2025-01-01", periods=1_000, freq="5min")),
        "features": rows[["x"]][:3],
    }
    (code,) = blocks(README, "python")
    exec(code, given)
    assert [window.verdict.status for window in read_history("churn").windows] == ["ok"] * 3
    assert list(given["model"].predict(given["features"])) == [
        *("prediction_set", "outcome", "prediction", "proba_0", "proba_1", "rule_id")
    ]


def test_the_readme_s_commands_run(store, cli, tmp_path):
    rng = np.random.default_rng(0)
    for name in ("reference.csv", "log.csv"):
        pd.DataFrame(dict(zip("py", draw(rng, 2_000), strict=True))).to_csv(name, index=False)
    for command in blocks(README, "sh")[1].splitlines():
        outcome = cli(*shlex.split(command)[1:])
        assert outcome.code == 0, outcome.err
    assert len(read_history("fraud").windows) == 4
    assert "fraud" in (tmp_path / "report.html").read_text()


def test_the_examples_of_the_guarantees_run(capsys):
    code = "\n".join(blocks(ROOT / "docs" / "guarantees.md", "python"))
    exec(code, {})
    assert f"# {capsys.readouterr().out.splitlines()[0]}" in code


@pytest.mark.parametrize("name", ["planning", "backtest", "detection"])
def test_the_examples_that_need_no_model_run(name):
    examples = blocks(ROOT / "docs" / f"{name}.md", "python")
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert set(re.findall(r"docs/(\w+\.md)", README.read_text())) == {p.name for p in PAGES[1:]}
