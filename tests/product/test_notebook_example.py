"""The notebook in examples/ runs in a real kernel, and does what its text says."""

import nbformat
from nbclient import NotebookClient

import conformal_monitor as cm
from tests.support import ROOT


def test_the_notebook_finds_a_breach_in_real_flights_and_repairs_it(store, tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "flights.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    drawn = [output.get("data", {}).get("text/html", "") for output in outputs]
    assert sum('class="conformal-monitor"' in html for html in drawn) >= 3
    history = cm.history("late-flights")
    assert "class late" in next(event for event in history.events if event.kind == "breach").message
    windows = history.to_frame()
    before, after = (
        windows["coverage:late"][keep] for keep in (windows.version == 1, windows.version > 1)
    )
    assert before.mean() < 0.9 < after.mean()
    assert (tmp_path / "report.html").is_file()
