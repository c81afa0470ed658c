"""One definition of each model: our densities, and that of the model that we sample, against PyMC's of `fit.model()`.

Each is compared at random points, up to a constant.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import optimize

from bayesnuis.nuisance import compat
from bayesnuis.nuisance.model.families import EXPOSED
from bayesnuis.nuisance.model.hierarchy import NOISE_SCALE
from bayesnuis.nuisance.model.pymc_model import Part, build_model
from bayesnuis.nuisance.sampling import pymc_form
from bayesnuis.nuisance.sampling.coordinates import Coordinates
from bayesnuis.nuisance.sampling.joint import Joint
from bayesnuis.nuisance.sampling.posterior import approximate
from tests.analyses import CROSS_FITTED, bayesian
from tests.nuisance.sampling.test_integration import GROUPS, PRIORS, hierarchy

pytestmark = pytest.mark.filterwarnings("ignore:::(pymc|pytensor)")


@pytest.fixture(autouse=True)
def uncompiled():
    with compat.quiet(), compat.load("pytensor").config.change_flags(mode="FAST_COMPILE"):
        yield


def centred(pymc_model, part):
    """PyMC's log density of one part, in the unconstrained scales and then the coefficients and effects themselves."""
    model, prefix = part.model, part.prefix
    names = [f"sd_{name}" for name in model.scale_priors] + ["intercept"]
    names += [f"{'z' if name in model.scale_priors else 'b'}_{name}" for name in part.dims]
    variables = [pymc_model.rvs_to_values[pymc_model[prefix + name]].name for name in names]
    density, start = pymc_model.compile_logp(sum=False), pymc_model.initial_point()
    splits = np.cumsum([start[name].size for name in variables])[:-1]

    def at(values):
        scales = dict(zip(model.scale_priors, model.scales(values[: len(model.scale_priors)])[0], strict=True))
        point, log_jacobian = dict(start), 0
        for name, variable, own in zip(names, variables, np.split(values, splits), strict=True):
            if name.startswith("z_"):
                own, log_jacobian = own / scales[name[2:]], log_jacobian - own.size * np.log(scales[name[2:]])
            shift = model.intercept_prior.parameters["mu"] if name == "intercept" else 0
            point[variable] = (own + shift).reshape(start[variable].shape)
        return sum(map(np.sum, density(point))) + log_jacobian

    return at


def log_determinant(function, position):
    return np.linalg.slogdet(optimize.approx_fprime(position, function, 1e-7))[1]


def gaps_of_our_density(model, theirs, rng):
    approximation = approximate(model)
    if model.family != "gaussian":
        target = Joint(approximation)
        for position in rng.normal(0, 0.5, (3, target.size)):
            value, gradient = target.value_and_gradient(position)
            step = 1e-5 * rng.normal(size=target.size)
            change = target.value_and_gradient(position + step)[0] - target.value_and_gradient(position - step)[0]
            assert change / 2 == pytest.approx(gradient @ step, abs=1e-7)
            yield value - theirs(target.values(position)) - log_determinant(target.values, position)
        return
    # The scales' density is the joint one over the normal density of everything else given them, at any value of that.
    columns = np.hstack([model.matrix, *(np.eye(codes.max() + 1)[codes] for codes in model.groups.values())])
    members = [codes.max() + 1 for codes in model.groups.values()]
    for point in approximation.mode + rng.normal(0, 0.3, (3, len(approximation.mode))):
        at = approximation.collapsed.conditional(point)
        prior = np.concatenate([model.coefficient_scales(at.scales), at.scales[model.group_scales].repeat(members)])
        root = np.linalg.cholesky(columns.T @ columns / at.noise + np.diag(prior**-2))
        normal = rng.normal(size=len(prior))
        pulled = np.linalg.solve(root, columns.T @ approximation.sites.response / at.noise)
        joint = theirs(np.concatenate([point, np.linalg.solve(root.T, pulled + normal)]))
        yield at.log_density - (joint - np.log(np.diag(root)).sum() + normal @ normal / 2)


def gaps_of_the_sampled_model(model, theirs, rng):
    """With two spare effects, as in a fold that lacks some clusters."""
    approximation, scales = approximate(model), len(model.scale_priors)
    size = model.matrix.shape[1] + sum(codes.max() + 1 for codes in model.groups.values())
    data = pymc_form.model_data(model, Coordinates.of(approximation, size + 2), *approximation.normal())
    sampled = pymc_form.sampling_model(model, data)
    density = sampled.compile_logp()
    derived = sampled.replace_rvs_by_values([sampled["point"], sampled["latent"]])
    derive = sampled.compile_fn(derived, inputs=sampled.value_vars, on_unused_input="ignore")
    for position in rng.normal(0, 0.7, (3, scales + size)):
        spare = rng.normal(size=2)

        def named(position, spare=spare):
            return {"standard_scales": position[:scales], "standard_latent": np.append(position[scales:], spare)}

        def values(position, named=named):
            return np.concatenate(derive(named(position)))[:-2]

        ours = density(named(position)) + spare @ spare / 2
        yield ours - theirs(values(position)) - log_determinant(values, position)


def assert_one_definition(model):
    part = Part("", model, {name: range(codes.max() + 1) for name, codes in model.groups.items()})
    theirs, rng = centred(build_model([part]), part), np.random.default_rng(3)
    assert np.ptp(list(gaps_of_our_density(model, theirs, rng))) < 1e-3
    assert np.ptp(list(gaps_of_the_sampled_model(model, theirs, rng))) < 1e-3


@pytest.mark.parametrize(
    ("family", "groups"), [*product(NOISE_SCALE, GROUPS[-1:]), *product(["gaussian", *EXPOSED], [()])]
)
def test_every_family_with_every_kind_of_random_effect(family, groups):
    assert_one_definition(hierarchy(groups, family))


@pytest.mark.parametrize("family", ["gaussian", "count"])
def test_the_users_priors(family):
    assert_one_definition(hierarchy(GROUPS[1], family, priors=PRIORS))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_quasi_likelihoods(family):
    model = hierarchy(GROUPS[0], family)
    assert_one_definition(replace(model, outcome=model.outcome / 2))
    assert_one_definition(replace(model, exposure=model.exposure * 1.5))


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_the_model_of_every_analysis(name):
    fit, rng = bayesian(name), np.random.default_rng(0)
    for nuisance in fit.diagnostics()["nuisance"].unique():
        learner, own, train = fit._nuisances.find(nuisance, 0, 0)
        for part in learner.parts(own, train):
            assert np.ptp(list(gaps_of_our_density(part.model, centred(fit.model(nuisance), part), rng))) < 2e-3
