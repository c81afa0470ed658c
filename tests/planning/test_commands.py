"""``bayesnuis power`` and ``bayesnuis allocate``."""

import io
import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesnuis as bn
from bayesnuis.cli import app
from tests.planning.test_allocate import SITES

WEDGE = '[design]\ntype = "stepped_wedge"\nsequences = 4\nclusters = 3\nsize = 20\n'


def command(name, folder, plan, *options):
    (folder / "plan.toml").write_text(plan)
    return CliRunner().invoke(app, [name, str(folder / "plan.toml"), *map(str, options)])


def test_power_in_every_format(tmp_path):
    plan = f'effect = 0.3\ntest = "z"\ncac = [1, 0.8]\n{WEDGE}'
    table = pd.read_csv(io.StringIO(command("power", tmp_path, plan, "--format", "csv", "--out", tmp_path).stdout))
    document = json.loads(command("power", tmp_path, plan, "--format", "json").stdout)
    assert table["power"].tolist() == pytest.approx([0.866823, 0.811837], abs=1e-6)
    assert [row["power"] for row in document["scenarios"]] == pytest.approx(table["power"].tolist())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "power.csv"), table)
    matrix = "effect = 0.3\n[design]\nmatrix = [[0, 1], [1, nan], [1, 0], [0, 1]]\nsize = 9"
    assert "A crossover trial of 4 clusters" in command("power", tmp_path, matrix).stdout


def test_an_allocation_is_recorded_and_never_replaced(tmp_path):
    sites = SITES.assign(**{"=note": "=1+1"})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    plan, out = f'data = "sites.csv"\ncluster = "site"\nbalance = ["beds"]\nseed = 5\n{WEDGE}', tmp_path / "out"
    done = command("allocate", tmp_path, plan, "--out", out, "--format", "json")
    expected = bn.allocate(sites, bn.Design.stepped_wedge(4), cluster="site", balance=["beds"], seed=5).table["start"]
    assert [row["start"] for row in json.loads(done.stdout)["allocation"]] == expected.tolist()
    assert bn.load(out / "allocation.bayesnuis").table["start"].equals(expected)
    assert pd.read_csv(out / "allocation.csv")["'=note"][0] == "'=1+1"

    before = {path: path.read_bytes() for path in out.iterdir()}
    again = command("allocate", tmp_path, plan.replace("seed = 5", "seed = 6"), "--out", out)
    assert (again.exit_code, again.stdout, "never replaced" in again.stderr) == (2, "", True)
    assert {path: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "plan", "message"),
    [
        ("allocate", f'data = "sites.csv"\ncluster = "site"\n{WEDGE}', 'lacks "seed"'),
        ("power", f"effect = 0.3\nICC = 0.1\n{WEDGE}", 'Did you mean "icc"'),
        ("power", f"{WEDGE}effect = 0.3", 'design has the key "effect"'),
    ],
)
def test_a_bad_plan_is_refused(name, plan, message, tmp_path):
    done = command(name, tmp_path, plan)
    assert (done.exit_code, message in done.stderr) == (2, True)
