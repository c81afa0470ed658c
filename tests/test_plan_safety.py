"""A plan is data, and outputs never replace inputs."""

import json
import os
import signal
from pathlib import Path

import pytest

import bayesnuis as bn
from bayesnuis import cli
from bayesnuis.nuisance.model.formula_code import code_in
from tests.test_cli import DATA, LINEAR, PLAN, run, write
from tests.wedge.trials import analyse


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age + sex + age:sex + (age + sex)**2 - 1",
        "bs(age, df=5) + cr(age, df=3) + poly(age, 2) + center(age) + scale(age) + log(age)",
        "I(age**2) + {age / 10 - 3} + I((age > 3) & (sex == 1)) + I(age ** (1/3)) + I(age * 10**-3) + abs(age)",
        "np.log1p(`body weight`) + np.maximum(age, 0) + np.sin(2 * np.pi * month) + np.where(age > 0, 1, 0)",
        "C(ward, contr.treatment(base='B')) + C(type, levels=['a', 'b']) + Q('body weight') + C(ward, Sum)",
    ],
)
def test_ordinary_formulas_are_data(formula):
    assert code_in(formula, ["type"]) is None


@pytest.mark.parametrize(
    "code",
    [
        "print(age)",
        "I(len(age))",
        "np.save('a', age)",
        "np.random.normal(age)",
        "np.add.reduce(age)",
        "{age.to_csv('a')}",
        "{age.__class__}",
        "{[k for k in age]}",
        "{(lambda: age)()}",
        "I(f'{age}')",
        "I(print(age) + ...**2)",
        "scale(age, center=print)",
        "center(age, _state=1)",
        "C(age, levels=['a\"b'])",
        "I(age + 9**9**9)",
        "I(age + I(9)**I(999999999))",
        "I('a' * 10**10)",
    ],
)
def test_anything_else_is_code(code):
    assert code_in(f"age + {code}", ["age"])


def test_code_in_a_plan_runs_only_when_trusted(tmp_path):
    formula = f"I(age + (np.save({str(tmp_path / 'ran')!r}, 1) or 0))"
    plan = write(tmp_path, PLAN + f"folds = 2\n[nuisance]\ndraws = 100\nformula = {json.dumps(formula)}\n")
    refused = run("run", plan)
    assert (refused.exit_code, (tmp_path / "ran.npy").exists()) == (2, False)
    assert "--trust-plan" in refused.stderr
    assert (run("run", plan, "--trust-plan").exit_code, (tmp_path / "ran.npy").exists()) == (0, True)


@pytest.mark.parametrize("way", ["data", "link", "plan"])
def test_force_never_replaces_an_input(tmp_path, way):
    plan, data = Path(write(tmp_path, LINEAR)), tmp_path / "trial.csv"
    if way == "plan":
        plan = plan.rename(tmp_path / "summary.txt")
    else:
        data = data.rename(tmp_path / "estimates.csv")
    if way == "link":
        (data := tmp_path / "link.csv").symlink_to("estimates.csv")
    before = {own.name: own.read_bytes() for own in tmp_path.iterdir()}
    done = run("run", plan, "--data", data, "--out", tmp_path, "--force")
    assert done.exit_code == 2
    assert "is an input of this run" in done.stderr
    assert {own.name: own.read_bytes() for own in tmp_path.iterdir()} == before


@pytest.mark.parametrize("method", ["save", "report"])
def test_a_result_is_not_written_over_its_data(tmp_path, method):
    DATA.to_csv(path := tmp_path / "trial.csv")
    for source in (path, bn.read(path)):
        with pytest.raises(bn.DataError, match="is the data that were analysed"):
            getattr(analyse(source), method)(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_while_replacing_leaves_all_the_old_outputs(tmp_path, monkeypatch, failure):
    plan, out, moves, move = write(tmp_path, LINEAR), tmp_path / "out", iter(range(99)), Path.replace
    out.mkdir()
    old = dict.fromkeys(["report.html", "result.bayesnuis", "summary.txt"], "old")
    for name, text in old.items():
        (out / name).write_text(text)

    def failing(path, target):
        if Path(target).parent == out and next(moves) == 2:
            raise failure
        return move(path, target)

    monkeypatch.setattr(Path, "replace", failing)
    assert run("run", plan, "--out", out, "--force").exit_code != 0
    assert {own.name: own.read_text() for own in out.iterdir()} == old


def test_a_hang_up_unwinds_as_ctrl_c_does(monkeypatch):
    monkeypatch.setattr(cli, "app", lambda **_: os.kill(os.getpid(), signal.SIGHUP))
    handlers = {number: signal.signal(number, lambda *_: None) for number in (signal.SIGHUP, signal.SIGTERM)}
    try:
        with pytest.raises(KeyboardInterrupt):
            cli.main()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
