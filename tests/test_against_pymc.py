"""Both samplers against pm.sample on the plain model, in which nothing is integrated out."""

import numpy as np
import pytest
from scipy.special import expit

import bayesnuis as bn
from bayesnuis.nuisance import compat
from tests.trials import make_trial, quick_bayes

pm, az = compat.load("pymc"), compat.load("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:::(pymc|pytensor|numba|arviz|nutpie)")


def posterior_mean_for_new_clusters(fit, trace, family):
    """Fold 0's held-out predictions, from draws alone: treatment terms at zero, random effects integrated out."""
    learner, _, train = fit._nuisances.find(None, 0, 0)
    model, held = learner.hierarchy(train), fit._nuisances.fitted["outcome"].folds.held_out(0, 0)
    draws = {name: np.concatenate(variable.values) for name, variable in trace["posterior"].data_vars.items()}
    coefficients = np.column_stack([draws["intercept"], *(draws[f"b_{block.name}"] for block in model.blocks)])
    eta = coefficients @ learner._basis.matrix(held, with_treatment=False).T
    new_effects = np.sqrt(sum(draws[f"sd_{name}"] ** 2 for name in ("cluster", "cluster_period", "individual")))
    centre, spread = model.standardisation
    inverse_link = {"gaussian": lambda x: x, "binary": expit, "count": np.exp}[family]
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    means = [inverse_link(centre + spread * (eta + node * new_effects[:, None])).mean(axis=0) for node in nodes]
    return fit._nuisances.table.positions[held], weights @ means / weights.sum()


@pytest.mark.parametrize("family", ["gaussian", "binary", "count"])
def test_predictions_are_within_two_percent_of_an_outcome_sd(family):
    # Fold 0 trains on 27 clusters. With far fewer, pm.sample's own simulation error would be near the tolerance.
    data = make_trial(39, people=6, family=family, seen=0.9).assign(fold=lambda d: (d.ward > 12).astype(int))
    fits = {s: quick_bayes(data, bn.Bayes(sampler=s), individual="id", folds="fold") for s in ("auto", "nuts")}
    assert set(fits["auto"].diagnostics()["sampler"]) == {"importance"}
    assert set(fits["nuts"].diagnostics()["sampler"]) == {"nuts"}
    with compat.quiet():
        options = {"chains": 2, "cores": 1, "tune": 500, "draws": 2500, "progressbar": False, "random_seed": 0}
        trace = pm.sample(model=fits["auto"].model(), nuts_sampler="nutpie", **options)
    rows, expected = posterior_mean_for_new_clusters(fits["auto"], trace, family)
    for fit in fits.values():
        gap = fit.predictions["prediction"].to_numpy()[rows] - expected
        assert np.sqrt(np.mean(gap**2)) < 0.02 * data.y.std()
        ours = fit.posterior()["posterior"]
        for name, theirs in trace["posterior"].data_vars.items():
            if not name.endswith("__"):
                assert ours[name].dims == theirs.dims
                shift = (ours[name].mean(("chain", "draw")) - theirs.mean(("chain", "draw"))) / theirs.std(
                    ("chain", "draw")
                )
                assert np.abs(shift).max() < 0.5, name


@pytest.mark.parametrize("family", ["gaussian", "count"])
def test_model_and_posterior_work_together_in_pymc_and_arviz(family):
    # A prior far from the data would show if PyMC redrew any parameter instead of using the posterior.
    data = make_trial(family=family).assign(ward=lambda d: "Ward " + d.ward.astype(str))
    fit = quick_bayes(
        data, bn.Bayes(priors={"intercept": {"dist": "Normal", "mu": 8, "sigma": 3}}, draws=200), individual="id"
    )
    model, trace = fit.model(fold=1), fit.posterior(fold=1)
    training = data[fit.predictions["fold"] != 1]
    assert isinstance(model, pm.Model)
    assert set(model.coords["cluster"]) == set(trace["posterior"]["cluster"].values) == set(training.ward)
    assert abs(fit.predictions["prediction"].mean() - data.y.mean()) < 0.5 * data.y.std()
    with compat.quiet():
        assert len(az.summary(trace, var_names=["b_linear"], kind="stats")) == 2
        options = {"progressbar": False, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        predicted = pm.sample_posterior_predictive(trace, model=model, **options)["posterior_predictive"]["outcome"]
    observed = trace["observed_data"]["outcome"].values
    assert sorted(observed) == sorted(training.y)
    assert float(predicted.mean()) == pytest.approx(observed.mean(), abs=0.15 * observed.std())
    assert np.corrcoef(predicted.mean(("chain", "draw")), observed)[0, 1] > 0.6
