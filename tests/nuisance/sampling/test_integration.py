"""The algebra that integrates coefficients and random effects out, against dense matrices and PyMC."""

import numpy as np
import pytest
from scipy import optimize, stats

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.families import VARIANCE_FLOOR
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE, Block, Hierarchy
from bayesnuis.nuisance.model.priors import DEFAULT_SCALE, Prior, read_priors
from bayesnuis.nuisance.model.pymc_model import Part, build_model
from bayesnuis.nuisance.sampling.collapsed import Collapsed, Sites
from bayesnuis.nuisance.sampling.joint import Joint
from bayesnuis.nuisance.sampling.propagation import propagate
from tests.wedge.trials import make_trial

GROUPS = [
    ("cluster",),
    ("cluster", "cluster_period"),
    ("cluster", "individual"),
    ("cluster", "cluster_period", "individual"),
]
PRIORS = {"a": {"dist": "Gamma", "mu": 0.5, "sigma": 0.4}, "cluster": {"dist": "Uniform", "lower": 0, "upper": 2}}


def hierarchy(groups, family="gaussian", columns=3, priors=None, people=4):
    data = make_trial(6, 3, people, family, seen=0.8, seed=2)
    keys = {"cluster": ["ward"], "cluster_period": ["ward", "month"], "individual": ["ward", "id"]}
    noise = np.random.default_rng(0).normal(size=(len(data), columns))
    names = ["a", "b", *groups, *NOISE_SCALE[family]]
    return Hierarchy(
        family,
        data.y.to_numpy(float),
        np.column_stack([np.ones(len(data)), data.age, data.sex, noise]),
        [Block("a", "a", ("age", "sex")), Block("b", "b", tuple(map(str, range(columns))))],
        {name: data.groupby(keys[name]).ngroup().to_numpy() for name in groups},
        data.month.to_numpy() - 1,
        Prior("Normal", {"mu": 0.3, "sigma": 1.5}),
        dict.fromkeys(names, DEFAULT_SCALE) | read_priors(priors, names),
    )


def dense(model, scales):
    """Every column, random effects included, and each one's prior deviation."""
    indicators = [np.eye(codes.max() + 1)[codes] for codes in model.groups.values()]
    deviations = [np.full(z.shape[1], s) for z, s in zip(indicators, scales[2:], strict=False)]
    return np.hstack([model.matrix, *indicators]), np.concatenate([model.coefficient_scales(scales), *deviations])


@pytest.mark.parametrize("groups", GROUPS, ids="+".join)
@pytest.mark.parametrize(("weighted", "columns", "people"), [(False, 3, 4), (False, 60, 40), (True, 3, 4)])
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


def test_gradient_under_the_users_priors():
    target = Collapsed(hierarchy(GROUPS[-1], priors=PRIORS))
    point = np.linspace(-1, 0, target.size)
    numeric = optimize.approx_fprime(point, lambda x: target.conditional(x).log_density, 1e-6)
    np.testing.assert_allclose(target.value_and_gradient(point)[1], numeric, atol=1e-3)


@pytest.mark.parametrize("family", ["binary", "count"])
def test_nuts_target_is_the_pymc_models_posterior(family):
    model, rng = hierarchy(GROUPS[-1], family, priors=PRIORS), np.random.default_rng(3)
    approximation = propagate(model)
    target = Joint(approximation, approximation.collapsed.covariance(approximation.mode))
    sizes = {"a": 2, "b": 3} | {name: codes.max() + 1 for name, codes in model.groups.items()}
    with compat.quiet():
        pymc_model = build_model([Part("", model, {name: range(sizes[name]) for name in model.groups})])
        log_density = pymc_model.compile_logp(mode="FAST_COMPILE")

    def pymc_point(position):
        """PyMC's own unconstrained variables, in its order."""
        point, intercept, *rest = np.split(
            target.values(position), np.cumsum([len(model.scale_priors), 1, *sizes.values()])[:-1]
        )
        scales = model.scales(point)[0]
        return np.concatenate(
            [point, intercept + 0.3, *(values / scale for values, scale in zip(rest, scales, strict=False))]
        )

    def expected(position):
        names = [variable.name for variable in pymc_model.value_vars]
        shapes = [pymc_model.initial_point()[name].shape for name in names]
        parts = np.split(pymc_point(position), np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
        values = {name: part.reshape(shape) for name, part, shape in zip(names, parts, shapes, strict=True)}
        return log_density(values) + np.linalg.slogdet(optimize.approx_fprime(position, pymc_point, 1e-7))[1]

    first, second = rng.normal(0, 0.7, (2, target.size))
    value, gradient = target.value_and_gradient(first)
    with compat.quiet(), compat.load("pytensor").config.change_flags(mode="FAST_COMPILE"):
        assert value - target.value_and_gradient(second)[0] == pytest.approx(
            expected(first) - expected(second), abs=1e-3
        )
    numeric = optimize.approx_fprime(first, lambda x: target.value_and_gradient(x)[0], 1e-6)
    np.testing.assert_allclose(gradient, numeric, atol=1e-3)


def test_importance_weights_favour_the_heavier_draws():
    draws = np.random.default_rng(0).normal(size=4000)
    weights, k = compat.smooth_weights(0.5 * draws)  # tilts N(0, 1) to N(0.5, 1)
    assert weights @ draws == pytest.approx(0.5, abs=0.06)
    assert k < 0.5 < 0.7 < compat.smooth_weights(0.7 * draws**2)[1]
