"""Every notebook runs at a reduced size, and is committed with its outputs."""

import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
REDUCED = "CLUSTERS, VILLAGES, FOLDS, RUNS, SCALES = 30, 600, 2, 4, (2,)"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    def plots(notebook):
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, 4)
    committed = plots(notebook)
    for cell in notebook.cells:
        cell.source = REDUCED if "parameters" in cell.metadata.get("tags", ()) else cell.source
    assert plots(runpy.run_path(str(FOLDER / "rerun.py"))["execute"](notebook)) == committed > 0
