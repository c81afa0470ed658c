"""The algebra that integrates coefficients and random effects out, against dense matrices and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import expit

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.families import EXPOSED, VARIANCE_FLOOR
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Block, Hierarchy
from bayesnuis.nuisance.model.priors import DEFAULT_SCALE, Prior, read_priors
from bayesnuis.nuisance.sampling import random_effects
from bayesnuis.nuisance.sampling.collapsed import Collapsed, Sites
from bayesnuis.nuisance.sampling.posterior import approximate, latent_draws, sample_posterior, scale_draws
from bayesnuis.nuisance.sampling.prediction import Mixture
from tests.wedge.trials import make_trial

GROUPS = [
    ("cluster",),
    ("cluster", "cluster_period"),
    ("cluster", "individual"),
    ("cluster", "cluster_period", "individual"),
]
DRAWN_AS = {"binomial": "binary", "poisson": "count", "cloglog": "binary"}
PRIORS = {"a": {"dist": "Gamma", "mu": 0.5, "sigma": 0.4}, "cluster": {"dist": "Uniform", "lower": 0, "upper": 2}}


def hierarchy(groups, family="gaussian", columns=3, priors=None, people=4):
    data = make_trial(6, 3, people, DRAWN_AS.get(family, family), seen=0.8, seed=2)
    keys = {"cluster": ["ward"], "cluster_period": ["ward", "month"], "individual": ["ward", "id"]}
    noise = np.random.default_rng(0).normal(size=(len(data), columns))
    names = ["a", "b", *groups, *NOISE_SCALE[family]]
    model = Hierarchy(
        family,
        data.y.to_numpy(float),
        np.column_stack([np.ones(len(data)), data.age, data.sex, noise]),
        [Block("a", "a", ("age", "sex")), Block("b", "b", tuple(map(str, range(columns))))],
        {name: data.groupby(keys[name]).ngroup().to_numpy() for name in groups},
        data.month.to_numpy() - 1,
        Prior("Normal", {"mu": 0.3, "sigma": 1.5}),
        dict.fromkeys(names, DEFAULT_SCALE) | read_priors(priors, names),
    )
    if family not in EXPOSED:
        return model
    exposure = np.ones(len(data)) if family == "cloglog" else 1.0 + data.id.to_numpy() % 3
    exposure[0] = 0
    return replace(model, outcome=model.outcome * (exposure > 0), exposure=exposure, known=noise[:, 0] / 4 - 0.5)


def dense(model, scales):
    """Every column, random effects included, and each one's prior deviation."""
    indicators = [np.eye(codes.max() + 1)[codes] for codes in model.groups.values()]
    deviations = [np.full(z.shape[1], s) for z, s in zip(indicators, scales[2:], strict=False)]
    return np.hstack([model.matrix, *indicators]), np.concatenate([model.coefficient_scales(scales), *deviations])


@pytest.mark.parametrize("groups", GROUPS, ids="+".join)
@pytest.mark.parametrize(
    ("weighted", "columns", "people"), [(False, 3, 4), (False, 60, 40), (True, 3, 4), (True, 3, 2)]
)
def test_collapsed_posterior_matches_dense_algebra(groups, weighted, columns, people):
    model, rng = hierarchy(groups, columns=columns, people=people), np.random.default_rng(1)
    weights = rng.uniform(0.2, 3, len(model.outcome)) if weighted else np.ones(len(model.outcome))
    response = model.outcome / model.standardisation[1] - model.offset
    target = Collapsed(model, Sites(response, weights) if weighted else None)

    def noise(point):
        return 1 / weights if weighted else (np.exp(2 * point[-1]) + VARIANCE_FLOOR) * weights

    def log_density(point):
        z, deviations = dense(model, np.exp(point))
        marginal = stats.multivariate_normal(cov=z * deviations**2 @ z.T + np.diag(noise(point)))
        return marginal.logpdf(response) + (stats.halfnorm.logpdf(np.exp(point)) + point).sum()

    first, second = rng.normal(-0.7, 0.4, (2, target.size))
    value, gradient = target.value_and_gradient(first)
    assert value - target.value_and_gradient(second)[0] == pytest.approx(log_density(first) - log_density(second))
    numeric = optimize.approx_fprime(first, lambda x: target.conditional(x).log_density, 1e-6)
    np.testing.assert_allclose(gradient, numeric, rtol=1e-3, atol=1e-3)

    z, deviations = dense(model, np.exp(first))
    covariance = np.linalg.inv(z.T / noise(first) @ z + np.diag(deviations**-2))
    mean, at = covariance @ z.T @ (response / noise(first)), target.conditional(first)
    np.testing.assert_allclose(at.mean, mean[: len(at.mean)], atol=1e-9)
    if weighted:
        expected = [z @ mean, np.diag(z @ covariance @ z.T)]
        np.testing.assert_allclose(target.effects.predictor(at.reduced, at.mean, at.root()), expected, atol=1e-9)
        residuals = np.column_stack([np.append(-at.draw(rng), 1) for _ in range(4000)])
        effects = target.effects.effects(at.reduced, residuals, rng)
        draws, spread = (
            np.vstack([-residuals[:-1], *(effects[name] for name in groups)]),
            np.sqrt(np.diag(covariance)),
        )
        assert np.abs((draws.mean(axis=1) - mean) / spread).max() < 5 / np.sqrt(4000)
        assert np.abs((np.cov(draws) - covariance) / np.outer(spread, spread)).max() < 7 / np.sqrt(4000)


@pytest.mark.parametrize("groups", [(), *GROUPS], ids="+".join)
@pytest.mark.parametrize(
    ("weighted", "people", "room"), [(False, 4, 2**25), (True, 2, 2**25), (True, 30, 2**25), (True, 4, 0)]
)
def test_many_points_at_once_are_as_one_at_a_time(groups, weighted, people, room, monkeypatch):
    monkeypatch.setattr(random_effects, "_IN_CACHE", 2000)
    monkeypatch.setattr(random_effects, "_MOST_TERMS", room)
    model, rng = (
        hierarchy(groups, people=people, priors=PRIORS if groups and weighted else None),
        np.random.default_rng(1),
    )
    sites = Sites(model.outcome, rng.uniform(0.2, 3, len(model.outcome)))
    target = Collapsed(model, sites if weighted else None)
    points = rng.normal(-1, 1, (70, target.size))
    found, rng = target.evaluate(points, np.random.default_rng(2)), np.random.default_rng(2)
    singly = [(at.log_density, at.mean, at.draw(rng)) for at in map(target.conditional, points)]
    for together, expected in zip(found, zip(*singly, strict=True), strict=True):
        np.testing.assert_allclose(together, expected, rtol=1e-9, atol=1e-10)


def test_gradient_under_the_users_priors():
    target = Collapsed(hierarchy(GROUPS[-1], priors=PRIORS))
    point = np.linspace(-1, 0, target.size)
    numeric = optimize.approx_fprime(point, lambda x: target.conditional(x).log_density, 1e-6)
    np.testing.assert_allclose(target.value_and_gradient(point)[1], numeric, atol=1e-3)


def test_importance_weights_favour_the_heavier_draws():
    draws = np.random.default_rng(0).normal(size=4000)
    weights, k = compat.smooth_weights(0.5 * draws)  # tilts N(0, 1) to N(0.5, 1)
    assert weights @ draws == pytest.approx(0.5, abs=0.06)
    assert k < 0.5 < 0.7 < compat.smooth_weights(0.7 * draws**2)[1]


@pytest.mark.parametrize("sampler", ["auto", "nuts"])
def test_sampled_scales_match_quadrature(sampler):
    model = replace(hierarchy(GROUPS[0]), blocks=[], scale_priors=dict.fromkeys(["cluster", "residual"], DEFAULT_SCALE))
    model = replace(model, matrix=model.matrix[:, :1])
    grid = np.dstack(np.meshgrid(np.linspace(-8, 1.5, 120), np.linspace(-0.8, 0.6, 25))).reshape(-1, 2)
    target = Collapsed(model)
    weights = np.exp([target.conditional(point).log_density for point in grid])
    mean, second = (np.average(np.exp(k * grid), axis=0, weights=weights) for k in (1, 2))
    posterior = sample_posterior(model, sampler, 3000, np.random.default_rng(0))
    for own in (posterior, posterior.replicated()):
        found = scale_draws(model, own.points).mean(axis=(0, 1))
        assert (np.abs(found - mean) < 0.08 * np.sqrt(second - mean**2)).all()
    assert posterior.mixture.weights @ posterior.mixture.variances == pytest.approx(second[0], rel=0.12)


@pytest.mark.parametrize(("family", "inverse"), [("gaussian", np.array), ("binary", expit), ("count", np.exp)])
def test_a_new_clusters_mean_averages_over_coefficients_and_random_effects(family, inverse):
    rng = np.random.default_rng(0)
    weights, means, deviations = rng.dirichlet(np.full(400, 5)), *rng.normal(0, 0.4, (2, 400, 2))
    mixture, matrix = Mixture(weights, means + 0.5, deviations, rng.uniform(0.6, 1, 400)), rng.normal(size=(5, 2))
    nodes, masses = np.polynomial.hermite_e.hermegauss(31)
    eta = 0.7 + np.array([mixture.means + deviations, mixture.means - deviations]) @ matrix.T
    each = [inverse(eta + node * np.sqrt(mixture.variances)[:, None]).mean(axis=0) for node in nodes]
    expected = masses @ (weights @ np.array(each)) / masses.sum()
    np.testing.assert_allclose(mixture.predict(family, matrix, 0.7), expected, rtol=0.005)


def test_a_new_row_has_the_variance_of_every_random_effect():
    model = hierarchy(GROUPS[-1])
    posterior = sample_posterior(model, "auto", 200, np.random.default_rng(0))
    np.testing.assert_allclose(posterior.mixture.variances, (np.exp(2 * posterior.proposals[:, 2:5])).sum(axis=1))


@pytest.mark.parametrize("family", EXPOSED)
def test_laplaces_method_ends_at_the_mode_of_the_coefficients(family):
    model = hierarchy((), family)
    found = approximate(model)
    at = found.collapsed.conditional(found.mode)
    slope = model.likelihood().slopes(model.offset + model.known + model.matrix @ at.mean, 0)[0]
    np.testing.assert_allclose(slope @ model.matrix, at.mean / model.coefficient_scales(at.scales) ** 2, atol=0.02)


def test_propagation_matches_each_rows_mean_under_its_own_likelihood():
    model = hierarchy(GROUPS[-1], "binary")
    found = approximate(model)
    at, sites = found.collapsed.conditional(found.mode), found.sites
    mean, variance = found.collapsed.effects.predictor(at.reduced, at.mean, at.root())
    eta = np.linspace(-15, 15, 1501)[:, None]
    without_site = stats.norm.logpdf(eta, mean, variance**0.5) + sites.weights * (eta - sites.response) ** 2 / 2
    tilted = np.exp(without_site + model.likelihood().log(model.offset + eta, 0))
    assert np.sqrt(np.mean(((eta * tilted).sum(axis=0) / tilted.sum(axis=0) - mean) ** 2)) < 0.005


def test_drawn_coefficients_and_effects_have_their_conditional_distribution():
    model, point = hierarchy(GROUPS[1]), np.array([-0.5, -1, -0.5, -1, -1.2])
    posterior = sample_posterior(model, "auto", 100, np.random.default_rng(0))
    draws = latent_draws(model, replace(posterior, points=np.tile(point, (1, 1000, 1))))[0]
    (z, deviations), noise = dense(model, np.exp(point)), np.exp(2 * point[-1])
    covariance = np.linalg.inv(z.T @ z / noise + np.diag(deviations**-2))
    mean = covariance @ z.T @ (model.outcome / model.standardisation[1] - model.offset) / noise
    standard = (draws - mean) / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([standard.mean(axis=0), standard.std(axis=0) - 1], 0, atol=4.5 / np.sqrt(1000))
