"""Run notebooks and store their outputs: all of them, or those named."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(notebook, kernel=None):
    """Progress bars, and the temporary file names in warnings, are left out of the outputs."""
    NotebookClient(notebook, timeout=3600, km=kernel, kernel_name="python3", record_timing=False).execute()
    for cell in notebook.cells:
        for output in (own for own in cell.get("outputs", ()) if own.get("name") == "stderr"):
            output.text = "".join(re.findall(r"BayesnuisWarning: .*\n", output.text))
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(execute(nbformat.read(path, 4)), path)
        print(path.name, flush=True)
