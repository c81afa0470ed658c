"""One folder and one line give a method its export, plans, a demo, saving and a report."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).resolve().parents[2]
PLAN = 'analysis = "toy_mean"\ndata = "sample.csv"\noutcome = "y"\ncluster = "ward"\nstrata = "town"\n'
SCRIPT = """
import bayesnuis as bn
from bayesnuis.cli import app

assert "toy_mean" in bn.__all__
app(["demo", "toy_mean"], standalone_mode=False)
app(["run", "plan.toml", "--out", "out"], standalone_mode=False)
bn.load("out/result.bayesnuis").contrast({"mean": 2}).to_csv("doubled.csv")
"""


def test_one_folder_and_one_line_are_enough(tmp_path):
    for package in ("bayesnuis", "estimators"):
        shutil.copytree(ROOT / package, tmp_path / package)
    shutil.copytree(Path(__file__).with_name("toy"), tmp_path / "bayesnuis" / "methods" / "toy")
    exports, line = tmp_path / "bayesnuis" / "__init__.py", "from bayesnuis.methods.toy import toy_mean as toy_mean\n"
    exports.write_text(exports.read_text().replace("\n__version__", f"{line}\n__version__"))
    (tmp_path / "plan.toml").write_text(PLAN)
    pd.DataFrame({"ward": range(5), "town": list("aabab"), "y": [1, 2, 100, 6, 104]}).to_csv(tmp_path / "sample.csv")

    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Toy mean of y2" in done.stdout
    assert "Toy mean of y<" in (tmp_path / "out" / "report.html").read_text()
    # The strata hold 3/5 and 2/5 of the clusters, and their means have the variances 7/3 and 8/2.
    row = pd.read_csv(tmp_path / "doubled.csv").loc[0, ["estimate", "std_error", "df"]]
    assert row.tolist() == pytest.approx([2 * 42.6, 2 * (0.36 * 7 / 3 + 0.16 * 4) ** 0.5, 3])
