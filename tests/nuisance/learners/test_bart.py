import multiprocessing
import pickle
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesnuis as bn
from bayesnuis.nuisance.guards import seeded_globals
from bayesnuis.nuisance.interface import Examples
from bayesnuis.nuisance.learners import bart
from bayesnuis.nuisance.learners.hazards import among_survivors
from bayesnuis.tables.labels import Labelled

SHORT = {"model": "bart", "trees": 10, "tune": 100, "draws": 30}


def analyse(nuisance):
    trial = bn.simulate.cluster_trial(clusters=12, seed=1)
    return bn.cluster_trial(trial.data, **trial.arguments, nuisance=nuisance, folds=2)


def examples(binary, sd):
    rng = np.random.default_rng(0)
    x, cluster = pd.DataFrame(rng.normal(size=(1200, 2))), np.arange(1200) // 30
    eta = np.where(x[0] > 0, 1.0, -2.0) + sd * rng.normal(size=40)[cluster]
    y = 1.0 * (rng.random(1200) < expit(eta)) if binary else 50 + 10 * (eta + 0.5 * rng.normal(size=1200))
    return Examples(x, y, Labelled("cluster", cluster, pd.Index(range(40))))


def fitted(given):
    learner = bart.Bart(bart.BartSettings(10, 300, 100))
    with seeded_globals([1]):
        return learner, learner.fit(given, np.random.default_rng(1))


def test_a_missing_package_is_named_at_the_call(monkeypatch):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(bart.metadata, "version", absent)
    with pytest.raises(bn.DataError, match="needs pymc-bart, which is not installed"):
        analyse("bart")


def test_an_untried_release_is_refused(monkeypatch):
    monkeypatch.setattr(bart.metadata, "version", lambda name: "0.14.0")
    with pytest.raises(bn.DataError, match=r"cannot run on pymc-bart 0\.14\.0"):
        analyse("bart")


def test_a_package_that_fails_to_load_is_named_at_the_call(monkeypatch):
    def broken(name):
        raise ImportError("no such function")

    monkeypatch.setattr(bart.metadata, "version", lambda name: "0.11.0")
    monkeypatch.setattr(bart.compat, "load", broken)
    with pytest.raises(bn.DataError, match=r"fails to load beside PyMC .*no such function"):
        analyse("bart")


@pytest.mark.parametrize(("settings", "message"), [({"tree": 5}, 'Did you mean "trees"'), ({"draws": 2}, "draws=2")])
def test_bad_settings_are_refused(settings, message, monkeypatch):
    monkeypatch.setattr("bayesnuis.nuisance.choice.require_bart", lambda argument: None)
    with pytest.raises(bn.DataError, match=message):
        analyse({"model": "bart"} | settings)


def test_hazards_with_a_frailty_multiply_to_the_mean_survival():
    given, mass = np.random.default_rng(0).uniform(0, 0.8, (4, 3, 2)), np.array([0.3, 0.7])
    order = [1, 2, 0]
    chances = among_survivors(given, mass, ends=np.array([9.0, 1.0, 2.0]))
    assert np.cumprod(1 - chances[:, order], axis=1) == pytest.approx(np.cumprod(1 - given[:, order], axis=1) @ mass)


@pytest.mark.parametrize("binary", [False, True])
def test_a_prediction_is_the_mean_over_new_clusters(binary, monkeypatch):
    given, learner = examples(binary, 0), bart.Bart(bart.BartSettings())
    draws = bart.Draws({"posterior": {"cluster_sd": np.array([[1.0, 2.0]])}}, {}, {})
    monkeypatch.setattr(learner, "_sum_of_trees", lambda *_: (np.array([0.7]), np.array([0.5])))
    fit = bart.Fit(bart._State(bart._Scale.of(given.outcome), [], draws, 0), "")
    mean, new = given.outcome.mean(), np.random.default_rng(0).normal(0.7, np.sqrt(0.5 + 2.5), 10**6)
    expected = expit(np.log(mean / (1 - mean)) - mean + new).mean() if binary else mean + 0.7 * given.outcome.std()
    assert learner.predict(fit, given.features[:1]) == pytest.approx([expected], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("binary", [False, True])
def test_it_finds_a_step_and_the_clusters_spread(binary):
    given = examples(binary, 0.8)
    learner, fit = fitted(given)
    sides = given.features[0] > 0
    predicted = learner.predict(pickle.loads(pickle.dumps(fit)), given.features)
    for side in (sides, ~sides):
        assert predicted[side].mean() == pytest.approx(given.outcome[side].mean(), abs=0.15 * given.outcome.std())
    assert np.sqrt(fit.state.cluster_variance) * fit.state.scale.spread == pytest.approx(0.8 if binary else 8, rel=0.35)


@pytest.mark.slow
def test_a_seed_decides_the_fit_and_no_process_is_left():
    given, before = examples(False, 0.3), multiprocessing.active_children()
    first, second = (learner.predict(fit, given.features) for learner, fit in (fitted(given), fitted(given)))
    assert first.tolist() == second.tolist()
    assert multiprocessing.active_children() == before


def _call(name):
    simulate, few = bn.simulate, {"covariates": ["x1", "x2"]}
    trials = {
        "cluster_trial": (simulate.cluster_trial(clusters=12, lost=0.2, seed=1), {"missing": "model"}),
        "stepped_wedge": (simulate.ordinary_wedge(12, 3, size=10, seed=1), {}),
        "pairwise": (simulate.pairwise("II", 16, seed=1), few | {"folds": 3}),
        "lago": (simulate.lago(simulate.LagoDesign(explained=0.5, sizes=(20, 30)), seed=1), {}),
        "interference": (simulate.interference(40, policy={"type_b": [0.6]}, times=[0.3], seed=1), few),
    }
    trial, changes = trials[name]
    return trial.data, trial.arguments | {"folds": 2} | changes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesnuis.BayesnuisWarning")
@pytest.mark.parametrize("name", ["cluster_trial", "stepped_wedge", "pairwise", "lago", "interference"])
def test_every_analysis_takes_it_and_agrees_with_the_default(name, tmp_path):
    data, arguments = _call(name)
    models = dict.fromkeys(["nuisance", "observation"] if "missing" in arguments else ["nuisance"], SHORT)
    fit, default = getattr(bn, name)(data, **arguments, **models), getattr(bn, name)(data, **arguments).tidy()
    assert ((fit.tidy()["estimate"] - default["estimate"]).abs() < 1.5 * default["std_error"]).all()
    assert fit.diagnostics()["sampler"].str.contains("bart").all()
    fit.save(tmp_path / "fit.bn")
    loaded = bn.load(tmp_path / "fit.bn")
    assert loaded.summary() == fit.summary()
    if name != "pairwise":
        assert "cluster_sd" in loaded.posterior()["posterior"]
        assert "observed_data" not in bart.compat.group_names(loaded.posterior())
        with pytest.raises(bn.DataError, match='draws of "trees" are not kept'):
            fit.posterior(log_likelihood=True)
