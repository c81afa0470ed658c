"""Every notebook runs at a reduced size, and is committed with its outputs."""

import runpy
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
REDUCED = """CLUSTERS, VILLAGES, FOLDS, RUNS, SCALES = 30, 600, 2, 4, (2,)
import pytensor.compile
PYTHON = pytensor.compile.get_mode("FAST_COMPILE").excluding("flatten_nested_add_mul", "local_mul_canonizer")
SAMPLE = {"draws": 20, "tune": 20, "target_accept": 0.3, "compile_kwargs": {"mode": PYTHON}}"""


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, so that the libraries are imported once."""
    manager = AsyncKernelManager(kernel_name="python3")
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, kernel):
    def plots(notebook):
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, 4)
    committed = plots(notebook)
    for cell in notebook.cells:
        cell.source = REDUCED if "parameters" in cell.metadata.get("tags", ()) else cell.source
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    assert plots(runpy.run_path(str(FOLDER / "rerun.py"))["execute"](notebook, kernel)) == committed > 0
