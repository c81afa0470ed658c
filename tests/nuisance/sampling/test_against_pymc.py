"""Both samplers against pm.sample on the plain model, in which nothing is integrated out."""

import numpy as np
import pytest
from scipy.special import expit

import bayesnuis as bn
from bayesnuis.nuisance import compat
from tests.methods.interference.example import make_cohort, policies
from tests.methods.pairwise.example import compare, make_parallel
from tests.wedge.trials import make_trial, quick_bayes

pm, az = compat.load("pymc"), compat.load("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:::(pymc|pytensor|numba|arviz|nutpie)")
# Most of the time goes on compiling the plain model, and grows with its blocks. The default basis has eleven.
MODELS = [("gaussian", "bs(age, df=4)"), *((family, None) for family in ("gaussian", "binary", "count"))]


def sample(model, draws):
    options = {"chains": 2, "cores": 1, "tune": 500, "draws": draws, "progressbar": False, "random_seed": 0}
    with compat.quiet():
        return pm.sample(model=model, nuts_sampler="nutpie", **options)


def assert_same_means(ours, trace):
    """Every variable's mean, to half its posterior standard deviation."""
    over = ("chain", "draw")
    for name, theirs in trace["posterior"].data_vars.items():
        if not name.endswith("__"):
            assert ours["posterior"][name].dims == theirs.dims
            assert np.abs((ours["posterior"][name].mean(over) - theirs.mean(over)) / theirs.std(over)).max() < 0.5, name


def coefficient_draws(trace, part):
    draws = {name: np.concatenate(variable.values) for name, variable in trace["posterior"].data_vars.items()}
    blocks = [*part.model.fixed, *part.model.blocks]
    return np.column_stack([draws[f"{part.prefix}intercept"], *(draws[f"{part.prefix}b_{b.name}"] for b in blocks)])


def posterior_mean_for_new_clusters(fit, trace, family):
    """Fold 0's held-out predictions, from draws alone: treatment terms at zero, random effects integrated out."""
    learner, _, train = fit._nuisances.find(None, 0, 0)
    model, held = learner.hierarchy(train), fit._nuisances.fitted["outcome"].folds.held_out(0, 0)
    draws = {name: np.concatenate(variable.values) for name, variable in trace["posterior"].data_vars.items()}
    coefficients = np.column_stack([draws["intercept"], *(draws[f"b_{block.name}"] for block in model.blocks)])
    eta = coefficients @ learner.regression.matrix(held).T
    new_effects = np.sqrt(sum(draws[f"sd_{name}"] ** 2 for name in ("cluster", "cluster_period", "individual")))
    centre, spread = model.standardisation
    inverse_link = {"gaussian": lambda x: x, "binary": expit, "count": np.exp}[family]
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    means = [inverse_link(centre + spread * (eta + node * new_effects[:, None])).mean(axis=0) for node in nodes]
    return fit._nuisances.table.positions[held], weights @ means / weights.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "formula"), MODELS)
def test_predictions_are_within_two_percent_of_an_outcome_sd(family, formula):
    # Fold 0 trains on 27 clusters. With far fewer, pm.sample's own simulation error would be near the tolerance.
    data = make_trial(39, people=6, family=family, seen=0.9).assign(fold=lambda d: (d.ward > 12).astype(int))
    settings = {sampler: bn.Bayes(sampler=sampler, formula=formula) for sampler in ("auto", "nuts")}
    fits = {sampler: quick_bayes(data, own, individual="id", folds="fold") for sampler, own in settings.items()}
    assert set(fits["auto"].diagnostics()["sampler"]) == {"importance"}
    assert set(fits["nuts"].diagnostics()["sampler"]) == {"nuts"}
    trace = sample(fits["auto"].model(), 2500)
    rows, expected = posterior_mean_for_new_clusters(fits["auto"], trace, family)
    for fit in fits.values():
        gap = fit.predictions["prediction"].to_numpy()[rows] - expected
        assert np.sqrt(np.mean(gap**2)) < 0.02 * data.y.std()
        assert_same_means(fit.posterior(), trace)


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


def cohort_fits(**models):
    """By each sampler, and fold 0's held-out rows. The `models` replace Bayesian ones that a test does not read."""
    data = make_cohort(150, ties=True).assign(fold=lambda d: (d.bari > 40).astype(int))
    settings = {"censoring": "cox", "folds": "fold"} | models
    fits = [policies(data, nuisance=bn.Bayes(sampler=sampler), **settings) for sampler in ("auto", "nuts")]
    return fits, fits[0]._nuisances.fitted["survival"].folds.held_out(0, 0)


@pytest.mark.slow
def test_propensities_are_within_two_percent_of_an_sd():
    fits, held = cohort_fits(survival="kaplan_meier")
    trace = sample(fits[0].model("propensity"), 1000)
    learner, fit, train = fits[0]._nuisances.find("propensity", 0, 0)
    (part,) = learner._bayes.parts(fit.state[0], train)
    eta = part.model.offset + coefficient_draws(trace, part) @ learner._bayes.regression.matrix(held).T
    sigma = np.concatenate(trace["posterior"]["sd_cluster"].values)
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    expected = weights @ [expit(eta + node * sigma[:, None]).mean(axis=0) for node in nodes] / weights.sum()
    for result in fits:
        fitted = result._nuisances.fitted["propensity"]
        assert np.sqrt(np.mean((fitted.predictions[0, held] - expected) ** 2)) < 0.02 * learner.task.outcome.std()
        assert fitted.learner.sigma(fitted.fits[0][0]) == pytest.approx(np.mean(sigma**2) ** 0.5, abs=0.3 * sigma.std())
        assert_same_means(result.posterior("propensity"), trace)


def test_both_samplers_give_the_same_risks():
    data = make_cohort(150, ties=True)
    settings = {"propensity": 0.5, "censoring": "kaplan_meier", "folds": 1}
    fits = [
        policies(data, survival=bn.Bayes(sampler=s, formula="age", draws=300), **settings) for s in ("auto", "nuts")
    ]
    assert [fit.diagnostics()["sampler"][0] for fit in fits] == ["importance", "nuts"]
    gap = fits[0].predictions["prediction"] - fits[1].predictions["prediction"]
    assert np.sqrt(np.mean(gap**2)) < 0.02 * data.ill.std()


@pytest.mark.slow
def test_risks_are_within_two_percent_of_an_sd():
    fits, held = cohort_fits(propensity=0.5)
    trace = sample(fits[0].model("survival"), 1000)
    learner, fit, train = fits[0]._nuisances.find("survival", 0, 0)
    parts, total = learner.parts(fit, train), 0
    assert [part.prefix for part in parts] == ["", "atom_"]
    for part, piece in zip(parts, fit.state[1], strict=True):
        matrix = piece.cells.matrix(learner.regression, learner.regression.matrix(held))
        eta = (coefficient_draws(trace, part) @ matrix[np.arange(matrix.shape[0])].T).reshape(2000, len(held), -1)
        total = total + np.exp(eta + piece.cells.crude).sum(axis=2)
    expected = 1 - np.exp(-total).mean(axis=0)
    for result, sampler in zip(fits, ("importance", "nuts"), strict=True):
        assert result.diagnostics()["sampler"][0] == sampler
        gap = 1 - result._nuisances.fitted["survival"].predictions[0, held, 1] - expected
        assert np.sqrt(np.mean(gap**2)) < 0.02 * learner.task.cases.std()
        assert_same_means(result.posterior("survival"), trace)


@pytest.mark.slow
def test_a_chain_of_censored_and_ordinal_outcomes_has_the_same_posterior():
    # Everyone is followed to day 10, which leaves two regressions: the hazard with its frailty, and the grade.
    data = make_parallel(36, 14).assign(died=lambda d: d.died * (d.days < 10), days=lambda d: np.minimum(d.days, 10))
    data = data.assign(days=data.days - data.died * np.linspace(0, 0.9, len(data)))
    contrast = {"prioritized": [{"outcome": "days", "event": "died"}, {"outcome": "grade"}]}
    settings = [bn.Bayes(sampler=sampler, formula="age") for sampler in ("auto", "nuts")]
    fits = [compare(data, contrast, covariates=["age"], nuisance=own, folds=1) for own in settings]
    trace = sample(fits[0].model(), 1000)
    assert {"days_sd_cluster", "grade_b_earlier", "grade_b_level"} <= set(trace["posterior"].data_vars)
    for fit in fits:
        assert_same_means(fit.posterior(), trace)
