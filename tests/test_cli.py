import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from typer.testing import CliRunner

import bayesnuis as bn
from bayesnuis.cli import app
from tests.analyses import EXAMPLES
from tests.wedge.trials import analyse, make_trial

DATA = make_trial(seen=0.8)
PLAN = """analysis = "stepped_wedge"
data = "trial.csv"
outcome = "y"
cluster = "ward"
period = "month"
treatment = "on"
covariates = ["age", "sex"]
"""
LINEAR = PLAN + 'nuisance = "linear"\n'


def write(folder, plan, data=DATA):
    data.to_csv(folder / "trial.csv", index=False)
    (folder / "plan.toml").write_text(plan)
    return str(folder / "plan.toml")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def run_installed(folder, *arguments):
    """In a new process with empty caches, where ArviZ and PyTensor are at their most talkative."""
    command = [Path(sys.executable).with_name("bayesnuis"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"XDG_CACHE_HOME": str(folder)})


def test_demo_is_quiet(tmp_path):
    done = run_installed(tmp_path, "demo")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith("Stepped-wedge trial")
    assert "Bayesian hierarchical" in done.stdout


@pytest.mark.parametrize("analysis", ["stepped_wedge_lmm", "stepped_wedge_gee"])
def test_working_models_from_the_command_line(tmp_path, analysis):
    assert "Robust SE" in run("demo", analysis).stdout
    done = run("run", write(tmp_path, PLAN.replace("stepped_wedge", analysis) + 'correlation = "exchangeable"'))
    assert (done.exit_code, "exchangeable" in done.stdout) == (0, True)


NUISANCE = """folds = 2
[nuisance]
model = "bayes"
formula = "age"
priors.cluster = {dist = "Exponential", lam = 2}
"""


def test_nuts_and_pymc_priors_from_a_plan_are_quiet(tmp_path):
    done = run_installed(tmp_path, "run", write(tmp_path, PLAN + NUISANCE + 'sampler = "nuts"'), "--out", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert bn.load(tmp_path / "result.bayesnuis").diagnostics()["sampler"].tolist() == ["nuts"] * 2


def test_a_plans_nuisance_is_the_same_as_in_python(tmp_path):
    done = run("run", write(tmp_path, PLAN + NUISANCE), "--format", "json")
    nuisance = bn.Bayes(formula="age", priors={"cluster": {"dist": "Exponential", "lam": 2}})
    expected = analyse(tmp_path / "trial.csv", nuisance=nuisance, folds=2).tidy()["estimate"][0]
    assert json.loads(done.stdout)["estimates"][0]["estimate"] == expected


def test_csv_is_tidy_and_warnings_stay_out_of_it(tmp_path):
    plan = write(tmp_path, LINEAR + 'effect = "period"\nmissing = "drop"', DATA.assign(y=DATA.y.mask(DATA.index == 1)))
    done = run("run", plan, "--format", "csv")
    assert done.stdout == analyse(DATA.drop(index=1), effect="period").tidy().to_csv(index=False, lineterminator="\n")
    assert done.stderr.startswith("Warning: Dropped 1 of")


def test_labels_that_look_like_formulas_stay_text(tmp_path):
    plan = write(tmp_path, LINEAR + 'effect = "period"', DATA.assign(month="=A" + DATA.month.astype(str)))
    assert pd.read_csv(io.StringIO(run("run", plan, "--format", "csv").stdout))["period"][0] == "'=A2"


def test_out_writes_files_and_replaces_them_only_when_forced(tmp_path):
    plan, out, other = write(tmp_path, LINEAR), tmp_path / "results" / "main", tmp_path / "other.csv"
    assert run("run", plan, "--out", out).stdout == (out / "summary.txt").read_text()
    first = (out / "estimates.csv").read_text()
    DATA.assign(y=-DATA.y).to_csv(other, index=False)
    assert run("run", plan, "--out", out, "--data", other).exit_code == 2
    assert (out / "estimates.csv").read_text() == first
    assert run("run", plan, "--out", out, "--data", other, "--force").exit_code == 0
    assert pd.read_csv(out / "estimates.csv")["estimate"][0] == pytest.approx(
        -pd.read_csv(io.StringIO(first))["estimate"][0]
    )
    assert sorted(path.name for path in out.iterdir()) == [
        "estimates.csv",
        "report.html",
        "result.bayesnuis",
        "summary.txt",
    ]


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (LINEAR + "efect = 'duration'", 'Did you mean "effect"'),
        (LINEAR.replace('outcome = "y"', ""), 'lacks "outcome"'),
        (LINEAR.replace("stepped_wedge", "wedge"), "stepped_wedge"),
        (LINEAR.replace("trial.csv", "absent.csv"), "not a file"),
        (LINEAR.replace('"y"', '"score"'), "not a column"),
        (LINEAR + "effect = duration", "not valid"),
        ("", "does not say what to run"),
    ],
)
def test_a_refusal_is_one_message_and_status_two(tmp_path, plan, message):
    done = run("run", write(tmp_path, plan))
    assert (done.exit_code, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert message in done.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("quotes", ['""', "\u201c\u201d"])
def test_plans_from_windows_editors_work(tmp_path, encoding, quotes):
    example = EXAMPLES["stepped_wedge_lmm"]
    (tmp_path / "new").mkdir()
    example.data.rename(columns={"y": "r\u00e9sultat"}).to_excel(
        tmp_path / "new" / "trial.xlsx", sheet_name="All", index=False
    )
    keys = example.arguments | {"analysis": example.name, "outcome": "r\u00e9sultat"}
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    plan = "\r\n".join([*lines, 'data = {path = "new\\trial.xlsx", sheet = "All"}'])
    (tmp_path / "plan.toml").write_bytes(re.sub(r'"(.*?)"', lambda m: m[1].join(quotes), plan).encode(encoding))
    done = CliRunner().invoke(app, ["run", str(tmp_path / "plan.toml"), "--format", "csv"])
    np.testing.assert_allclose(pd.read_csv(io.StringIO(done.stdout))["estimate"], example.run().tidy()["estimate"])


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process table")
@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_file_and_no_worker(tmp_path, sign):
    example = EXAMPLES["stepped_wedge"]
    example.data.to_csv(tmp_path / "trial.csv")
    keys = example.arguments | {"analysis": example.name, "data": "trial.csv", "repeats": 5000, "n_jobs": 2}
    (tmp_path / "plan.toml").write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()))
    start = "import signal; signal.signal(2, signal.default_int_handler); from bayesnuis.cli import main; main()"
    command = [sys.executable, "-c", start, "run", "plan.toml", "--out", "out"]
    process = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    parent, children = psutil.Process(process.pid), []
    while sum("LokyProcess" in " ".join(child.cmdline()) for child in children) < 2:
        assert process.poll() is None
        time.sleep(0.2)
        children = parent.children()
    time.sleep(0.5)
    process.send_signal(sign)
    assert "cli.py" not in process.communicate(timeout=120)[1]
    assert (process.returncode, (tmp_path / "out").exists()) == (130, False)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=5)[1])
