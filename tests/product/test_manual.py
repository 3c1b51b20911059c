"""The README and the manual say what the product does."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import typer

import conformal_monitor as cm
from conformal_monitor.cli.app import app
from conformal_monitor.tracking.ledger.reader import read_history
from tests.support import ROOT, draw

README = ROOT / "README.md"
DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def stages(name):
    """The statuses that a model went through, each once and without drift, and if repaired."""
    seen = [(w.version > 1, str(w.verdict.status)) for w in read_history(name).windows]
    return [stage for stage in dict.fromkeys(seen) if stage[1] != "drift"]


BROKEN_AND_REPAIRED = [(False, "ok"), (False, "breach"), (True, "ok")]


def test_the_demo_breaks_and_repairs_a_model(store, cli, tmp_path):
    shown = cli("demo")
    assert shown.code == 0, shown.err
    assert "simulated" in shown.out
    assert "class mix has changed" in shown.err
    assert [w.verdict.status for w in read_history("demo").windows[:10]] == ["ok"] * 10
    assert stages("demo") == BROKEN_AND_REPAIRED
    assert (tmp_path / re.search(r"open (\S+)", shown.out)[1]).is_file()


def test_the_readme_s_python_runs_as_pasted(store, capsys):
    (code,) = blocks(README, "python")
    exec(code, {})
    assert "singleton" in capsys.readouterr().out
    assert stages("churn") == BROKEN_AND_REPAIRED


def test_the_quick_start_runs_block_by_block(store, cli, tmp_path):
    rng = np.random.default_rng(0)
    for name in ("reference.csv", "log.csv"):  # the reader's own files
        pd.DataFrame(dict(zip("py", draw(rng, 2_000), strict=True))).to_csv(name, index=False)
    names = {}
    text = (DOCS / "quickstart.md").read_text()
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
            continue
        for command in code.splitlines():
            outcome = cli(*shlex.split(command)[1:])
            assert outcome.code == 0, outcome.err
    assert stages("churn") == BROKEN_AND_REPAIRED
    assert cm.status("churn").status == "ok"
    assert "moved: spend (median" in (tmp_path / "report.html").read_text()
    assert len(read_history("fraud").windows) == 4
    assert "fraud" in (tmp_path / "fraud.html").read_text()


def test_the_examples_of_the_guarantees_run(capsys):
    code = "\n".join(blocks(DOCS / "concepts" / "guarantees.md", "python"))
    exec(code, {})
    assert f"# {capsys.readouterr().out.splitlines()[0]}" in code


@pytest.mark.parametrize("name", ["guides/plan", "guides/backtest", "concepts/detection"])
def test_the_examples_that_need_no_model_run(name):
    examples = blocks(DOCS / f"{name}.md", "python")
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize("page", [README, ROOT / "CONTRIBUTING.md", *PAGES], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = re.findall(r"docs/([\w/-]+\.md)", README.read_text())
    assert {DOCS / name for name in listed} == set(PAGES)


def test_the_reference_lists_every_command():
    listed = re.findall(r"^\| \[?`([a-z]+)", (DOCS / "reference/commands.md").read_text(), re.M)
    assert set(listed) == set(typer.main.get_command(app).commands)
