"""The lessons run, and their own assertions hold."""

import nbformat
import pytest
from nbclient import NotebookClient
from samples import ROOT

FOLDER = ROOT / "docs" / "lessons"


@pytest.mark.parametrize("name", ["1_formulation", "2_dominance", "3_separation", "4_gme"])
def test_lesson_runs_and_draws(name, monkeypatch):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    assert notebook.cells[-1].source.startswith("## Exercises")

    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": FOLDER}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
