"""sampler="pymc" and check_sampler. Only the first test compiles; the others run short chains uncompiled."""

from functools import partial

import numpy as np
import pytest

import bayesnuis as bn
from bayesnuis.nuisance import compat
from bayesnuis.nuisance.interface import Diagnostics
from bayesnuis.nuisance.sampling import by_pymc, nuts, pymc_form
from bayesnuis.nuisance.sampling.prediction import Mixture
from tests.analyses import CROSS_FITTED, EXAMPLES
from tests.helpers import ignoring, numbers
from tests.wedge.trials import make_trial, quick_bayes

pm = compat.load("pymc")
# Products of three or more arrays are very slow uncompiled.
PYTHON = compat.load("pytensor.compile").get_mode("FAST_COMPILE")
PYTHON = PYTHON.excluding("flatten_nested_add_mul", "local_mul_canonizer")
SHORT = {"draws": 20, "tune": 20, "target_accept": 0.6, "compile_kwargs": {"mode": PYTHON}}


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of pm.sample."""
    found, sample = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda **given: found.append(given) or sample(**given))
    return found


@pytest.fixture
def shallow(monkeypatch):
    """Short trajectories, and no complaint about the chains."""
    monkeypatch.setattr(pm, "NUTS", partial(pm.NUTS, max_treedepth=2, early_max_treedepth=2))
    monkeypatch.setattr(nuts, "judge", lambda *_: Diagnostics(r_hat=1.0))


def test_it_compiles_once_with_no_c_compiler_and_agrees_with_the_default(calls, monkeypatch, tmp_path):
    built, build = [], pymc_form.sampling_model
    monkeypatch.setattr(pymc_form, "sampling_model", lambda *given: built.append(1) or build(*given))
    by_pymc._compiled.cache_clear()
    fit = quick_bayes(make_trial(19, people=10, family="binary"), bn.Bayes(formula="age + sex"), individual="id")
    with compat.load("pytensor").config.change_flags(cxx=""):
        table = fit.check_sampler("all")
    assert (len(built), len(calls)) == (1, len(table)) == (1, len(fit.diagnostics()))
    assert table["ok"].all()
    assert table["gap"].between(1e-5, 0.02).all()
    assert 0 < table["shift"].abs().max() < 0.1
    assert (table["divergences"] == 0).all()
    assert "Refitted by pm.sample" in fit.report(tmp_path / "page.html", sampler_check=table).read_text("utf-8")


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_every_analysis_is_sampled_by_pymc(name, calls, shallow, tmp_path):
    models = bn.Bayes(sampler="pymc", formula="age", sample=SHORT), bn.Bayes(formula="age", draws=100)
    fit, default = (EXAMPLES[name].bayesian(nuisance=model, folds=1) for model in models)
    assert set(fit.diagnostics()["sampler"]) == {"pymc"}
    assert len(calls) >= len(fit.diagnostics())
    assert {(own["draws"], own["tune"], own["step"].target_accept) for own in calls} == {(20, 20, 0.6)}
    assert np.nanmedian(np.abs(numbers(fit) - numbers(default))[:, 0] / numbers(default)[:, 1]) < 0.5
    trace = bn.load(fit.save(tmp_path / "fit")).posterior()
    assert set(trace["posterior"].data_vars) == set(bn.load(default.save(tmp_path / "other")).posterior()["posterior"])
    assert (trace["posterior"].attrs["sampler"], trace["sample_stats"]["diverging"].shape) == ("pymc", (2, 20))
    with pytest.raises(bn.DataError, match="nothing to check"):
        fit.check_sampler()


def test_a_seed_gives_the_same_numbers_whatever_was_sampled_before_and_progress_shows(shallow, capsys):
    def run(data, **arguments):
        with ignoring("folds=1"):
            return quick_bayes(data, bn.Bayes(sampler="pymc", formula="age", sample=SHORT), folds=1, **arguments)

    by_pymc._compiled.cache_clear()
    first = run(make_trial(), progress=True)
    assert "Sampling in PyMC" in capsys.readouterr().err
    run(make_trial(seed=5))
    np.testing.assert_array_equal(numbers(run(make_trial())), numbers(first))
    assert capsys.readouterr() == ("", "")


def test_the_check_finds_a_fault_in_the_fast_path(shallow, monkeypatch):
    with monkeypatch.context() as faulty, ignoring():
        predict = Mixture.predict
        faulty.setattr(Mixture, "predict", lambda *given: 0.5 * predict(*given))
        fit = quick_bayes(make_trial(), bn.Bayes(formula="age"))
    with pytest.warns(bn.BayesnuisWarning, match="check failed for the outcome model in fold 1: the predictions"):
        table = fit.check_sampler(1, sample=SHORT)
    assert table[["nuisance", "fold", "ok"]].to_numpy().tolist() == [["outcome", 1, False]]
    assert table["shift"].isna().all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sampler": "auto", "sample": {}}, 'Give sampler="pymc"'),
        ({"sample": 500}, "must map arguments"),
        ({"sample": {"drawz": 5}}, 'Did you mean "draws"'),
        ({"sample": {"chains": 1}}, "chains=1"),
        ({"sample": {"target_accept": 95}}, "target_accept=95"),
        ({"sample": {"nuts_sampler": "stan"}}, "nuts_sampler"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(bn.DataError, match=message):
        bn.Bayes(**{"sampler": "pymc"} | settings)
